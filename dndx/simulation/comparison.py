"""Synthetic noise beside real noise: histograms, and the variance of rows and columns."""

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter

from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.simulation.noise import with_noise

_EDGES = np.linspace(-8.25, 8.25, 34)  # of the histogram, in standard deviations
_STEEPEST = 0.9  # the quantile of the slope above which a pixel is on an edge
_MOVED = 1.3  # a variance this many times higher on edges than elsewhere is the scene's


def compare_noise(
    first: xr.DataArray, second: xr.DataArray, noise: xr.Dataset, clip: Array
) -> xr.Dataset | None:
    """The difference of two equal frames (channel, y, x), and of two synthetic ones like them.

    `noise` is their calibration, and `clip` their levels (channel, 2). All is in units of the
    calibration's σ: the `density` of the `value`s, and the `variance` of pixels and of the means
    of rows and columns, where independent noise gives 1. None if the scene moved.
    """
    mean = (first.values + second.values) / 2
    light = first.copy(data=uniform_filter(mean, (1, 3, 3)))
    if np.ptp(uniform_filter(mean, (1, 16, 16))) < 3 * np.sqrt(noise["beta2"].values.mean()):
        light.values[:] = np.median(mean, axis=(1, 2), keepdims=True)  # no scene, only noise
    beta = (noise[name].values.reshape(-1, 1, 1) for name in ("beta1", "beta2"))
    # From a wide mean, or a pixel's noise would raise its own σ.
    deviation = np.sqrt(2 * noise_variance(uniform_filter(mean, (1, 15, 15)), *beta))
    low, high = clip.T[..., None, None]
    differences = {"real": (first.values - second.values) / deviation}
    for name, model in (("calibrated", "calibrated"), ("Poisson-Gaussian", "gaussian")):
        a, b = (with_noise(light, noise, read_noise=model, seed=s).values for s in (0, 1))
        differences[name] = (a.clip(low, high) - b.clip(low, high)) / deviation
    if _has_moved(differences["real"], differences["calibrated"], mean):
        return None
    # A change of the light between the frames is no noise.
    each = [z - z.mean(axis=(1, 2), keepdims=True) for z in differences.values()]
    _, height, width = mean.shape
    variances = [
        [z.var(), z.mean(axis=2).var() * width, z.mean(axis=1).var() * height] for z in each
    ]
    # Whole counts would beat against the bins.
    step = np.nan_to_num(noise["quantisation_step"].values.mean())
    dither = np.random.default_rng(0).uniform(-0.5, 0.5, mean.shape) * step / deviation
    densities = [np.histogram(z + dither, _EDGES)[0] / z.size / np.diff(_EDGES) for z in each]
    return xr.Dataset(
        {"density": (("noise", "value"), densities), "variance": (("noise", "of"), variances)},
        {
            "noise": list(differences),
            "value": (_EDGES[1:] + _EDGES[:-1]) / 2,
            "of": ["pixels", "rows", "columns"],
        },
    )


def _has_moved(real: Array, synthetic: Array, mean: Array) -> bool:
    """Whether the real difference exceeds the synthetic one on edges more than elsewhere."""
    smooth = uniform_filter(mean, (1, 5, 5))
    # Slopes over six pixels leave the pixel's own noise out.
    slope = np.hypot(*(np.roll(smooth, 3, axis) - np.roll(smooth, -3, axis) for axis in (1, 2)))
    is_edge = slope >= np.quantile(slope, _STEEPEST)
    on_edges = np.mean(real[is_edge] ** 2) * np.mean(synthetic**2)
    return bool(on_edges > _MOVED * np.mean(synthetic[is_edge] ** 2) * np.mean(real**2))
