# The shoot that `dndx demo` simulates. `dndx simulate OUT --recipe FILE` takes files like this one.
shape: [640, 960]
camera: sony-a7r
scenes:
  - name: still-life
    references: 2
    isos: [1600, 12800]
  - name: passer-by
    isos: [12800]
    shift: [3.4, -5.7]
    rotation: 0.1
    lighting: 0.01
    hot_pixels: 0.0005
    moved_object: true
  - name: phone
    camera: nexus-6p
    isos: [1600]
