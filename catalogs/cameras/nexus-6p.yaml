# One of the four cameras of Plötz and Roth (CVPR 2017). Levels, colour and noise are from the
# Darmstadt Noise Dataset's info.mat, which states no ISO: docs/simulation.md says how we found them.
name: Huawei Nexus 6P
aliases: [Nexus6P]
description: 6.17 × 4.55 mm, 12.3 megapixels
width: 4032
height: 3024
cfa: GBRG
black_level: 52
white_level: 1023
base_iso: 100
white_balance: [2.0475, 1, 1, 1.6752]
xyz_to_camera:
  - [0.8203, -0.2266, -0.125]
  - [-0.3203, 1.2656, 0.0391]
  - [-0.0391, 0.2266, 0.4531]
noise:
  100: {beta1: 1.9e-04, beta2: 2.5e-06, origin: extrapolated}
  200: {beta1: 5.720e-04, beta2: 5.925e-06, origin: DND}
  400: {beta1: 9.441e-04, beta2: 9.317e-06, origin: DND}
  800: {beta1: 1.694e-03, beta2: 1.961e-05, origin: DND}
  1600: {beta1: 3.186e-03, beta2: 6.661e-05, origin: DND}
  3200: {beta1: 6.118e-03, beta2: 2.567e-04, origin: DND}
  6400: {beta1: 1.156e-02, beta2: 1.068e-03, origin: DND}
