# The run that wrote format_1.ckpt. The files in this folder are never regenerated.
model:
  prior:
    class_path: vamp_torch.BernoulliGaussian
    init_args: {rate: 0.3}
  channel:
    class_path: vamp_torch.Probit
    init_args: {noise_var: 1.0e-5, flip_prob: 0.001}
  iterations: 4
  init: prior
  lr: 0.2
data:
  matrix:
    class_path: vamp_training.data.RandomMatrix
    init_args: {rows: 96, columns: 16}
  signals:
    class_path: vamp_training.data.SparseSignals
    init_args: {nonzeros: 2}
  sensor: {flip_prob: 0.05}
  batch_size: 16
  steps_per_epoch: 5
  validation_size: 50
  test_size: 200
trainer:
  accelerator: cpu
  max_epochs: 2
  log_every_n_steps: 5
  enable_progress_bar: false
