# The appendix's noiseless version of section 6.3.
title: Multi-index model, no noise
repetitions: 80
shared: {model: multi_index, steps: 60, noise_std: 0, first_lr: 2, upper_lr: 0.2}
panels:
  - {title: m/n = 0.5, features: 600}
  - {title: m/n = 1, features: 300}
  - {title: m/n = 2, features: 150}
