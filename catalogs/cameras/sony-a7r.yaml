# One of the four cameras of Plötz and Roth (CVPR 2017). Levels, colour and noise are from the
# Darmstadt Noise Dataset's info.mat, which states no ISO: docs/simulation.md says how we found them.
name: Sony A7R
aliases: [SonyA7R, Sony ILCE-7R, ILCE-7R]
description: 36 × 24 mm, 36.3 megapixels
width: 7360
height: 4912
cfa: RGGB
black_level: 256
white_level: 7680
base_iso: 100
white_balance: [2.3866, 1, 1, 1.5936]
xyz_to_camera:
  - [0.4913, -0.0541, -0.0202]
  - [-0.613, 1.3513, 0.2906]
  - [-0.1564, 0.2151, 0.7183]
noise:
  100: {beta1: 2.0e-05, beta2: 1.0e-08, origin: section 5.1 of the paper}
  400: {beta1: 1.063e-04, beta2: 5.653e-08, origin: DND}
  800: {beta1: 1.869e-04, beta2: 9.967e-08, origin: DND}
  1600: {beta1: 3.517e-04, beta2: 3.095e-07, origin: DND}
  3200: {beta1: 6.692e-04, beta2: 2.481e-06, origin: DND}
  6400: {beta1: 1.316e-03, beta2: 1.009e-05, origin: DND}
  12800: {beta1: 2.662e-03, beta2: 3.751e-05, origin: DND}
  25600: {beta1: 3.697e-03, beta2: 8.963e-05, origin: DND}
