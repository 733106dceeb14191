# The paper's problem at condition number 100 with 2% of the bits flipped, from a wrong model.
out: runs/flipped_bits
model:
  prior:
    class_path: vamp_torch.BernoulliGaussian
    init_args: {rate: 0.1}
  channel:
    class_path: vamp_torch.Probit
    init_args: {noise_var: 7.8e-7, flip_prob: 0.001}
  iterations: 10
  init: prior
  lr: 0.1
data:
  matrix:
    class_path: vamp_training.data.RandomMatrix
    init_args: {rows: 2048, columns: 512, condition: 100}
  signals:
    class_path: vamp_training.data.SparseSignals
    init_args: {nonzeros: 16}
  sensor: {snr_db: 40, flip_prob: 0.02}
trainer:
  max_epochs: 8
