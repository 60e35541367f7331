name: SIDD
credit: Abdelhamed, Lin and Brown, A High-Quality Denoising Dataset for Smartphone Cameras, CVPR 2018
description: >-
  The raw part of SIDD Small, Medium or Full. Each noisy mosaic has its own ground truth and a file
  of DNG tags; both mosaics are scaled to [0, 1]. Full has a folder for each kind of file, within the
  scene's folder or, as its archives unpack, without one.
frames:
  - "(?P<folder>.*/(?P<instance>\\d{4}_\\d{3}_(?P<camera>\\w\\w)_(?P<iso>\\d+)_(?P<speed>\\d+)_\\d+_[LNH]))\
    /(\\d{4}_(NOISY|GT)_RAW/){0,2}(\\d{4}_)?(?P<kind>NOISY|GT)_RAW_\\d+\\.MAT"
  - '(?P<folder>.*?)/(\d{4}_(NOISY|GT)_RAW/){1,2}(?P<instance>\d{4})_(?P<kind>NOISY|GT)_RAW_\d+\.MAT'
scene: '{instance}'
cameras:
  GP: Google Pixel
  IP: iPhone 7
  S6: Samsung Galaxy S6 Edge
  N6: Motorola Nexus 6
  G4: LG G4
# for frames whose file of tags is missing
colour_filters: {GP: BGGR, IP: RGGB, S6: GRBG, N6: BGGR, G4: BGGR}
