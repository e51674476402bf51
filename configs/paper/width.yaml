# Section 6.4.1. The last layer's curvature is about q/4, so its rate is 2/q.
# Exact Algorithm 1 would need 2.7, 11 and 68 GB, so steps are merged into blocks and the
# curvature is tracked on a sample of the rows. The state evolution assumes q is far below m.
title: Wide networks, noise variance 1/4
repetitions: 30
methods: [paper, onsager]
shared: {steps: 50, noise_std: 0.5, first_lr: 2, state_evolution: false}
panels:
  - {title: q/m = 0.1, width: 30, upper_lr: 0.0667, blocks: 16, tracked_rows: 128}
  - {title: q/m = 0.2, width: 60, upper_lr: 0.0333, blocks: 12, tracked_rows: 64}
  - {title: q/m = 0.5, width: 150, upper_lr: 0.0133, blocks: 8, tracked_rows: 32}
