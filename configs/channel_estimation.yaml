# A 64-antenna channel of 3GPP's urban model, from four pilots through one-bit converters at 10 dB.
task: automatic
out: runs/channel_estimation
shape: [64]
data:
  matrix:
    class_path: vamp_training.data.Pilots
    init_args: {antennas: 64, symbols: 4}
  signals:
    class_path: vamp_training.data.RadioChannels
    init_args: {scenario: umi, count: 10000}
  sensor: {bits: 1, snr_db: 10}
