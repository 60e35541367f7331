"""The truth's own error in a crop, and the PSNR that is left when it is taken out."""

from collections.abc import Callable

import numpy as np

from dndx.kernels.compile import Array
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.psnr import decibels, known_mean, squared_error
from dndx.kernels.residual.statistics import ResidualSums

DEFINITION = (
    "psnr with the truth's error variance taken from the MSE; NaN where less than a fifth of the "
    "MSE is left"
)

# Where less of the measured error is left, the correction's own uncertainty would decide.
_LEAST_SHARE = 0.2


def corrected_psnr(error: Array, truth_error: Array) -> float:
    """From the mean squared error and the truth's error variance, each by channel."""
    left = error - truth_error
    return float(np.mean(decibels(left))) if np.all(left >= _LEAST_SHARE * error) else np.nan


def truth_error(
    truth: Array, noisy: Array, valid: Array, noise: Array, noise_error: Array
) -> Array:
    """The variance of the truth's error in each channel of a crop; NaN where it is not known.

    The planes are clipped to [0, 1]. `noise` and `noise_error` are (channel, 2): β of the noisy
    frame, and of the noise that is left in the truth.
    """
    # What alignment lost sits at edges, so it is measured in this crop's own residual: the
    # frame's figure would be far too much for a smooth crop and too little for a busy one.
    flags, clip = (~valid).astype(np.uint8), np.tile(np.array([0, 1], "f4"), (len(noise), 1))
    lost_detail = ResidualSums.of(truth, noisy, flags, noise, clip, 1).lost_detail()
    return np.asarray(known_mean(_noise_left(truth, valid, noise_error)) + lost_detail)


def truth_error_srgb(
    truth: Array,
    valid: Array,
    noise_error: Array,
    render: Callable[[Array], Array],
    rendered_truth: Array,
) -> Array:
    """The same for each colour of `rendered_truth` (3, y, x), which is NaN where it is not valid.

    Gamma and clipping are far from linear in the dark, so the noise is sent through `render`.
    Lost detail is left out: after demosaicing, denoisers mostly lose the same.
    """
    if not np.isfinite(noise_error).all():
        return np.full(3, np.nan)
    deviation = np.sqrt(np.fmax(_noise_left(truth, valid, noise_error), 0), dtype="f4")
    draw = np.random.default_rng(0).standard_normal(truth.shape, np.float32)
    return known_mean(squared_error(render(truth + draw * deviation), rendered_truth))


def _noise_left(truth: Array, valid: Array, noise_error: Array) -> Array:
    masked = np.where(valid, truth, np.float32(np.nan))
    return np.asarray(noise_variance(masked, *noise_error.T[..., None, None]))
