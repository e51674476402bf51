# Section 6.3.
title: Multi-index model, noise variance 1/4
repetitions: 120
shared: {model: multi_index, steps: 70, noise_std: 0.5, first_lr: 2, upper_lr: 0.2}
panels:
  - {title: m/n = 0.5, features: 600}
  - {title: m/n = 1, features: 300}
  - {title: m/n = 2, features: 150}
