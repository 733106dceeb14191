# Crops of photographs from one 3-bit measurement for two pixels, with a neural prior.
out: runs/photos_few_bit
model:
  prior:
    class_path: vamp_torch.NeuralPrior
    init_args:
      shape: [1, 64, 64]
      noise_range: [0.015, 0.5]
  unknown_noise: [3.0e-5, 3.0e-2]
  iterations: 10
  damping: 0.85
  init: prior
  tied: true
  learn: [prior, channel, damping, corrections]
  error: mse
  lr: 0.03
  weight_lr: 0.004
  pretrain_steps: 14500
data:
  matrix:
    class_path: vamp_training.data.FastMatrix
    init_args: {rows: 2048, columns: 4096}
  signals:
    class_path: vamp_training.data.Images
    init_args: {source: photographs, size: 64}
  sensor: {bits: 3, snr_db: 30}
  batch_size: 4
  steps_per_epoch: 500
  validation_size: 50
  test_size: 200
trainer:
  max_epochs: 30
  check_val_every_n_epoch: 6
