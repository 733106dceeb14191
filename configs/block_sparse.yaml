# Four aligned blocks of 8 in 512 entries, from 512 signs: a convolution learns the structure.
out: runs/block_sparse
model:
  prior:
    class_path: vamp_torch.Convolutional
    init_args:
      base:
        class_path: vamp_torch.BernoulliGaussian
        init_args: {rate: 0.0625}
      hidden: 32
      period: 8
  iterations: 8
  init: prior
  tied: true
  lr: 0.01
data:
  matrix:
    class_path: vamp_training.data.RandomMatrix
    init_args: {rows: 512, columns: 512, condition: 10}
  signals:
    class_path: vamp_training.data.BlockSparse
    init_args: {blocks: 4, length: 8}
  batch_size: 16
  steps_per_epoch: 100
trainer:
  max_epochs: 5
