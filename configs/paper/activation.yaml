# Section 6.4.2, at two rates for the first layer. ReLU diverges with 2 on both layers.
# The state evolution needs a second derivative, which ReLU lacks.
title: ReLU and smoothed ReLU, no noise
repetitions: 120
methods: [paper, onsager]
shared: {steps: 50, noise_std: 0, first_lr: 2, upper_lr: 0.2}
panels:
  - {title: ReLU at rate 2, activation: relu, state_evolution: false}
  - {title: Smoothed ReLU at rate 2, activation: smoothed_relu}
  - {title: ReLU at rate 0.2, activation: relu, first_lr: 0.2, state_evolution: false}
  - {title: Smoothed ReLU at rate 0.2, activation: smoothed_relu, first_lr: 0.2}
