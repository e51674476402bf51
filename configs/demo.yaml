# An MLP on the diabetes data with no validation split, stopped on the estimate.
seed_everything: 0
model:
  class_path: parts.Regressor
  init_args: {widths: [10, 64, 64, 1], activation: relu, lr: 0.001}
data:
  class_path: parts.Diabetes
  init_args: {train_rows: 220, batch_size: 44}
trainer:
  accelerator: cpu
  max_epochs: 300
  log_every_n_steps: 5
  default_root_dir: out/demo
  callbacks:
    - class_path: torch_gen_est.GeneralizationEstimator
      init_args: {restore_best: true}
    - class_path: EarlyStopping
      init_args: {monitor: est_test_error, patience: 20}
