name: ELD
credit: Wei, Fu, Yang and Huang, A Physics-based Noise Formation Model for Extreme Low-light Raw Denoising, CVPR 2020
description: >-
  Sixteen frames of each scene by each camera. Four are references, and a noisy frame takes the one
  shot nearest to it. The exposure tags say which is which, so a stray file shifts nothing.
frames: '.*/(?P<camera>CanonEOS70D|CanonEOS700D|NikonD850|SonyA7S2)/(?P<scene>scene-\d+)/IMG_(?P<number>\d{4})\.(CR2|NEF|ARW|DNG)'
scene: '{scene}'
