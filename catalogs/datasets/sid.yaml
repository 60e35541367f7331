name: SID
credit: Chen, Chen, Xu and Koltun, Learning to See in the Dark, CVPR 2018
description: >-
  Short exposures and one long exposure of each scene, at one ISO. The first digit of a scene's
  number is its split: 0 training, 1 test, 2 validation.
frames: '(?P<root>.*)/(?P<camera>Sony|Fuji)/(?P<kind>short|long)/(?P<number>\d{5})_\d+_(?P<time>\d+\.?\d*)s\.(ARW|RAF|DNG)'
scene: '{camera}_{number}'
misaligned: [Sony_10034, Sony_10045, Sony_10172]
