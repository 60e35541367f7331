"""Small frames whose faults are known by construction, drawn without the simulator."""

import numpy as np
from scipy import fft, ndimage

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import MARGIN, Box, Window
from dndx.truth.kernels.residual.cell_sums import cell_sums

BAYER = ColourFilter.parse("RGGB")
NOISE = np.tile([4e-4, 4e-6], (4, 1))  # σ is 0.011 at the scene's mean level
CLIP = np.tile(np.float32([-1, 4]), (4, 1))  # out of reach
CELL = 4  # plane pixels
SEEDS = range(5)


def scene(seed, shape=(384, 512), shift=(0, 0), blur=0.0):
    """A mosaic around 0.3, with detail of all sizes. It is periodic, so a shift is exact."""
    white = np.random.default_rng([seed, 0]).standard_normal(shape)
    layers = [ndimage.gaussian_filter(white, sigma, mode="wrap") for sigma in (1.2, 4, 14)]
    texture = 0.3 * np.exp(0.2 * sum(layer / layer.std() for layer in layers))
    spectrum = ndimage.fourier_gaussian(ndimage.fourier_shift(fft.fft2(texture), shift), blur)
    return fft.ifft2(spectrum).real


def planes(mosaic):
    return BAYER.split(mosaic).astype(np.float32)


def noisy(mosaic, seed, strength=1.0):
    """Planes with `strength` times the variance of `NOISE`."""
    deviation = np.sqrt(strength * (NOISE[0, 0] * mosaic.clip(0) + NOISE[0, 1]))
    return planes(np.random.default_rng([seed, 1]).normal(mosaic, deviation))


def residual_sums(reference, latent, seed):
    """`CellSums` of a clean reference against a noisy frame of `latent`."""
    means = planes(reference)
    flags = np.zeros(means.shape, np.uint8)
    return cell_sums(means, noisy(latent, seed), flags, NOISE, CELL, 0.06, False)


def window(reference, noisy):
    """All of two frames' planes but their margin."""
    box = Box.whole(noisy.shape).grown(-MARGIN)
    return Window(reference, noisy, box, (0, 0), BAYER, CLIP, CLIP)


def positions(shape=(384, 512)):
    """y and x from -1 to 1."""
    return np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
