"""Small shoots with a known answer, made without dndx's own simulator."""

import numpy as np
from scipy import ndimage

from dndx.graphs.frames import ArrayFrame
from dndx.graphs.pair import FramePair
from dndx.kernels.cfa import ColourFilter

BAYER = ColourFilter.parse("RGGB")
BASE = (2e-5, 1e-8)
TINT = {"R": 0.6, "G": 1.0, "B": 0.75, "Y": 1.0}


def chart(size=512, darkest=0.004):
    patches = np.random.default_rng(1).permutation(np.geomspace(darkest, 1.1, 24)).reshape(4, 6)
    return patches[np.arange(size) * 4 // size][:, np.arange(size) * 6 // size]


def photograph(name="camera"):
    import skimage.data

    picture = getattr(skimage.data, name)() / 255
    return (picture.mean(axis=2) if picture.ndim == 3 else picture) ** 2.2


def through_lens(scene, shift=(0, 0), blur=0.9, cfa=BAYER):
    spectrum = ndimage.fourier_shift(ndimage.fourier_gaussian(np.fft.fft2(scene), blur), shift)
    planes = cfa.split(np.maximum(np.fft.ifft2(spectrum).real, 0))
    return planes * np.array([TINT[colour] for colour in cfa.colours])[:, None, None]


def shoot(latent, beta, rng, low=-np.inf):
    shot = beta[0] * rng.poisson(np.maximum(latent, 0) / beta[0])
    return np.clip(shot + rng.normal(0, beta[1] ** 0.5, shot.shape), low, 1).astype("f4")


def pair_of(reference, noisy, low=-np.inf, cfa=BAYER):
    clip = np.tile(np.float32([low, 1]), (len(noisy), 1))
    return FramePair(ArrayFrame(reference), ArrayFrame(noisy), cfa, clip, clip)
