# The appendix's noiseless version of section 6.2.
title: Single-index model, no noise
repetitions: 80
feature_laws: [gaussian, t10]
movement: true
shared: {steps: 60, noise_std: 0, first_lr: 2, upper_lr: 0.2}
panels:
  - {title: 2 layers, depth: 2}
  - {title: 3 layers, depth: 3}
  - {title: 5 layers, depth: 5}
