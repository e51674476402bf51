# Section 6.2 at the paper's stated rate of 2 on every layer, and its two-layer run at a tenth.
title: One rate for every layer, noise variance 1/4
repetitions: 120
methods: [paper, onsager]
shared: {steps: 70, noise_std: 0.5, first_lr: 2, upper_lr: 2}
panels:
  - {title: 2 layers at rate 2, depth: 2}
  - {title: 3 layers at rate 2, depth: 3}
  - {title: 5 layers at rate 2, depth: 5}
  - {title: 2 layers at rate 0.2, first_lr: 0.2, upper_lr: 0.2}
