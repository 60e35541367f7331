name: SIDD blocks
credit: Abdelhamed, Lin and Brown, A High-Quality Denoising Dataset for Smartphone Cameras, CVPR 2018
description: >-
  The raw blocks on which SIDD results are reported: 32 of 256 x 256 pixels from each of 40 images,
  scaled to [0, 1]. The validation blocks have a ground truth, and the benchmark blocks have none.
frames: '.*/(?P<variable>(?P<set>Validation|Benchmark)(?P<kind>Noisy|Gt)BlocksRaw)\.mat'
scene: '{set}'
# The phone, by its code in sidd.yaml, and the ISO, from the names of the benchmark's 40 folders.
images: [
  S6 800, GP 10000, N6 3200, G4 400, IP 1600, GP 6400, IP 1600, G4 400, N6 800, S6 3200,
  N6 3200, G4 400, S6 800, GP 1600, IP 2000, N6 400, G4 800, S6 3200, GP 6400, IP 1250,
  N6 400, G4 800, S6 1600, GP 10000, IP 1000, N6 400, G4 800, S6 3200, GP 1600, IP 1600,
  N6 800, G4 400, S6 3200, GP 3200, IP 1600, N6 3200, G4 800, S6 400, GP 6400, IP 1600,
]
