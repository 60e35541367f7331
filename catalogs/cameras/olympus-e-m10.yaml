# One of the four cameras of Plötz and Roth (CVPR 2017). Levels, colour and noise are from the
# Darmstadt Noise Dataset's info.mat, which states no ISO: docs/simulation.md says how we found them.
name: Olympus E-M10
aliases: [OMD_EM10, E-M10]
description: 17.3 × 13 mm, 16.1 megapixels
width: 4608
height: 3456
cfa: RGGB
black_level: 254
white_level: 4094
base_iso: 200
white_balance: [1.9062, 1, 1, 1.8437]
xyz_to_camera:
  - [0.838, -0.263, -0.0639]
  - [-0.2887, 1.0725, 0.2496]
  - [-0.0627, 0.1427, 0.5438]
noise:
  200: {beta1: 4.6e-05, beta2: 1.4e-08, origin: extrapolated}
  400: {beta1: 1.375e-04, beta2: 5.263e-08, origin: DND}
  800: {beta1: 2.297e-04, beta2: 1.513e-07, origin: DND}
  1600: {beta1: 4.128e-04, beta2: 7.463e-07, origin: DND}
  3200: {beta1: 7.637e-04, beta2: 3.534e-06, origin: DND}
  6400: {beta1: 1.472e-03, beta2: 1.494e-05, origin: DND}
  12800: {beta1: 2.878e-03, beta2: 6.146e-05, origin: DND}
  25600: {beta1: 6.281e-03, beta2: 2.991e-04, origin: DND}
