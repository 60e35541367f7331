# One of the four cameras of Plötz and Roth (CVPR 2017). Levels, colour and noise are from the
# Darmstadt Noise Dataset's info.mat, which states no ISO: docs/simulation.md says how we found them.
name: Sony RX100 IV
aliases: [SonyRX100, Sony DSC-RX100M4, DSC-RX100M4]
description: 13.2 × 8.8 mm, 20.1 megapixels
width: 5472
height: 3648
cfa: RGGB
black_level: 400
white_level: 7680
base_iso: 125
white_balance: [2.4728, 1, 1, 1.8671]
xyz_to_camera:
  - [0.6596, -0.2079, -0.0562]
  - [-0.4782, 1.3016, 0.1933]
  - [-0.097, 0.1581, 0.5181]
noise:
  125: {beta1: 8.0e-05, beta2: 6.0e-08, origin: extrapolated}
  250: {beta1: 2.339e-04, beta2: 1.521e-07, origin: DND}
  500: {beta1: 3.943e-04, beta2: 2.805e-07, origin: DND}
  1000: {beta1: 7.428e-04, beta2: 7.482e-07, origin: DND}
  2000: {beta1: 1.370e-03, beta2: 2.503e-06, origin: DND}
  4000: {beta1: 2.618e-03, beta2: 1.473e-05, origin: DND}
  8000: {beta1: 3.550e-03, beta2: 4.106e-05, origin: DND}
