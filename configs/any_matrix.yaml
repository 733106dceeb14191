# One network for a range of problems: each batch has its own matrix, noise and sparsity.
out: runs/any_matrix
model:
  prior:
    class_path: vamp_torch.BernoulliGaussian
    init_args: {rate: 0.03125}
  channel:
    class_path: vamp_torch.Probit
    init_args: {noise_var: 0.0}
  unknown_noise: [3.0e-7, 3.0e-4]
  iterations: 12
  damping: 0.9
  init: prior
  lr: 0.02
data:
  matrix:
    class_path: vamp_training.data.RandomMatrix
    init_args: {rows: 1024, columns: 256, condition: [1, 1000]}
  signals:
    class_path: vamp_training.data.SparseSignals
    init_args: {nonzeros: [4, 16]}
  sensor: {snr_db: [20, 40]}
  fresh_matrix: true
  validation_size: 1000
  test_size: 2000
  steps_per_epoch: 100
trainer:
  max_epochs: 3
