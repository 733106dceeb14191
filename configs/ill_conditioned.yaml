# The paper's problem at condition number 1e6, with the true model.
out: runs/ill_conditioned
model:
  prior:
    class_path: vamp_torch.Shrinkage
    init_args:
      base:
        class_path: vamp_torch.BernoulliGaussian
        init_args: {rate: 0.03125}
  iterations: 10
  init: prior
  lr: 0.02
  weight_lr: 0.005
data:
  matrix:
    class_path: vamp_training.data.RandomMatrix
    init_args: {rows: 2048, columns: 512, condition: 1.0e+6}
  validation_size: 500
  test_size: 2000
trainer:
  max_epochs: 10
