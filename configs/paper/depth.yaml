# Section 6.2. The paper's rate of 2 is kept for the first layer only: see step_size.yaml.
title: Single-index model, noise variance 1/4
repetitions: 120
feature_laws: [gaussian, t10]
movement: true
shared: {steps: 70, noise_std: 0.5, first_lr: 2, upper_lr: 0.2}
panels:
  - {title: 2 layers, depth: 2}
  - {title: 3 layers, depth: 3}
  - {title: 5 layers, depth: 5}
