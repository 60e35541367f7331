# A catalog of one shoot. Copy it beside your files, edit it, and run `dndx run example.yaml STORE`.
# Paths are relative to this file. A value holds for every frame below it, and wins over the tags.
camera: Workshop body
scenes:
  # Files with sound tags need nothing but their paths.
  desk:
    - card/IMG_0001.dng
    - card/IMG_0002.dng
  # A manual lens reports no aperture, and this frame's ISO is missing.
  001:
    f_number: f/5.6
    frames:
      - card/IMG_0003.dng
      - {path: card/IMG_0004.dng, iso: 6400}
  chart:
    role: calibration
    frames: [card/IMG_0005.dng, card/IMG_0006.dng]
  capped:
    role: dark
    frames: [card/IMG_0007.dng]
  # Headerless frames say nothing about themselves.
  bench:
    camera: Evaluation board
    width: 144
    height: 96
    dtype: uint16
    cfa: GRBG
    black_level: 64
    white_level: 4095
    frames:
      - {path: bench/long.raw, iso: 100, exposure_time: 1/4}
      - {path: bench/short.raw, iso: 1600, exposure_time: 1/60}
