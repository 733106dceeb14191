# Crops of photographs from two dithered signs a pixel, with a CNN denoiser.
out: runs/photos_one_bit
model:
  prior:
    class_path: vamp_torch.PlugIn
    init_args:
      denoiser:
        class_path: vamp_torch.CNNDenoiser
      shape: [1, 64, 64]
      mean: 0.45
      var: 0.1
  unknown_noise: [3.0e-5, 3.0e-2]
  iterations: 10
  init: prior
  tied: true
  learn: [prior, channel, damping, corrections]
  error: mse
  lr: 0.03
  weight_lr: 0.003
  pretrain_steps: 14500
data:
  matrix:
    class_path: vamp_training.data.FastMatrix
    init_args: {rows: 8192, columns: 4096}
  signals:
    class_path: vamp_training.data.Images
    init_args: {source: photographs, size: 64}
  sensor: {bits: 1, snr_db: 30, dither: 0.5}
  batch_size: 4
  steps_per_epoch: 500
  validation_size: 50
  test_size: 200
trainer:
  max_epochs: 30
  check_val_every_n_epoch: 6
