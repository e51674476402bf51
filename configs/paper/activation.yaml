# Section 6.4.2. The state evolution needs a second derivative, which ReLU lacks.
title: ReLU and smoothed ReLU, no noise
repetitions: 120
methods: [paper, onsager]
shared: {steps: 50, noise_std: 0, first_lr: 2, upper_lr: 0.2}
panels:
  - {title: ReLU, activation: relu, state_evolution: false}
  - {title: Smoothed ReLU, activation: smoothed_relu}
