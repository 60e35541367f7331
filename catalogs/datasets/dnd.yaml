name: DND
credit: Plötz and Roth, Benchmarking Denoising Algorithms with Real Photographs, CVPR 2017
description: >-
  Fifty noisy mosaics in images_raw, scaled to [0, 1], with info.mat beside that folder. The ground
  truth is not published, so the frames make no pairs.
frames: '(?P<root>.*)/images_raw/(?P<number>\d{4})\.mat'
scene: '{number}'
# info.mat's names for the cameras in catalogs/cameras
cameras:
  Nexus6P: nexus-6p
  SonyA7R: sony-a7r
  OMD_EM10: olympus-e-m10
  SonyRX100: sony-rx100-iv
