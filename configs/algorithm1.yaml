# Section 6.2 of Han and Imaizumi at depth 2, by Algorithm 1 exactly, stopped on the estimate.
# The paper's rate of 2 is unstable in the last layer, which here gets 0.2.
seed_everything: 0
model:
  class_path: parts.PaperNetwork
  init_args: {widths: [600, 10, 1], lr: 2.0, upper_lr: 0.2}
data:
  class_path: parts.SingleIndex
  init_args: {train_rows: 300, test_rows: 10000, features: 600, noise_std: 0.5}
trainer:
  accelerator: cpu
  max_epochs: 70
  log_every_n_steps: 1
  default_root_dir: out/algorithm1
  enable_checkpointing: false  # The exact algorithm's state grows to hundreds of MB.
  callbacks:
    - class_path: torch_gen_est.GeneralizationEstimator
      init_args: {method: paper, restore_best: true}
    - class_path: EarlyStopping
      init_args: {monitor: est_test_error, patience: 30}
