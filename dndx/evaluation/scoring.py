"""Scores of one crop. `CONVENTION` says how, and is stored with them."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dndx.evaluation import correction
from dndx.evaluation.crops import Crop
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box
from dndx.kernels.psnr import decibels, known_mean, squared_error
from dndx.kernels.srgb import Colour, reach
from dndx.kernels.ssim import ssim_map

CONVENTION = {
    "revision": 1,  # raised when the same result would score otherwise; old scores are then redone
    "range": "input, result and truth are clipped to [0, 1]; the peak is 1; nothing is rounded",
    "averaging": "per channel on valid pixels, then the mean over channels, then over crops",
    "psnr": "-10 log10(MSE), at most 144.5 dB, which is the resolution of float32",
    "ssim": "Gaussian window of 11 x 11 and sigma 1.5 on valid pixels, K1 0.01, K2 0.03, "
    "population covariance, no border of 5 pixels",
    "psnr_corrected": correction.DEFINITION,
    "srgb": "white balance, clip, linear demosaicing, colour matrix, clip, power 1/2.2; scored "
    "where every raw pixel that takes part is valid and inside the crop",
    "vst": "generalised Anscombe, scaled to [0, 1]; closed-form unbiased inverse",
}
METRICS = ("psnr", "ssim", "psnr_corrected")

_LEAST_ERROR = 2.0**-48  # the square of float32's resolution near 1


class Score(NamedTuple):
    psnr: float = np.nan
    ssim: float = np.nan
    psnr_corrected: float = np.nan


class CropPixels:
    """A crop's noisy planes and truth (channel, y, x), clipped to [0, 1]."""

    def __init__(
        self,
        noisy: Array,
        truth: Array,
        valid: Array,
        colour: Colour | None,
        render_noisy: Callable[[], Array],
    ) -> None:
        """`render_noisy` gives the crop as it is in the rendering of the whole noisy frame."""
        self.noisy, self.truth = (np.nan_to_num(p).clip(0, 1) for p in (noisy, truth))
        self._valid = valid & ~np.isnan(noisy + truth)
        self.colour, self._render_noisy = colour, render_noisy

    def input(self, space: str) -> Array:
        return self._render_noisy() if space == "srgb" else self.noisy

    def measure(self, box: Box, noise: Array, noise_error: Array) -> Crop:
        """Both are (channel, 2): β of the noisy frame, and of the noise left in the truth."""
        sigma_srgb, error_srgb = np.nan, np.full(3, np.nan)
        if self.colour:
            sigma_srgb = _deviation(self._srgb(self.noisy) - self._truth_srgb)
            error_srgb = correction.truth_error_srgb(
                self.truth, self._valid, noise_error, self._srgb, self._truth_srgb
            )
        return Crop(
            box=box,
            sigma=np.array([_deviation(plane) for plane in self.noisy - self._masked_truth]),
            sigma_srgb=sigma_srgb,
            truth_error=correction.truth_error(
                self.truth, self.noisy, self._valid, noise, noise_error
            ),
            truth_error_srgb=error_srgb,
        )

    def score(self, space: str, estimate: Array, crop: Crop) -> tuple[Score, Score]:
        """In raw and in sRGB, of what `DenoiserRunner.run` gave in this space."""
        estimate = estimate.clip(0, 1)
        raw = Score() if space == "srgb" else _score(estimate, self._masked_truth, crop.truth_error)
        if self.colour is None:
            return raw, Score()
        picture = np.moveaxis(estimate, 2, 0) if space == "srgb" else self._srgb(estimate)
        return raw, _score(picture, self._truth_srgb, crop.truth_error_srgb)

    def _srgb(self, planes: Array) -> Array:
        assert self.colour
        return np.moveaxis(self.colour.render(planes), 2, 0)

    @cached_property
    def _masked_truth(self) -> Array:
        return np.where(self._valid, self.truth, np.float32(np.nan))

    @cached_property
    def _truth_srgb(self) -> Array:
        """NaN wherever demosaicing draws on an invalid pixel, or on one beyond the crop."""
        assert self.colour
        cfa = self.colour.cfa
        valid = ndimage.minimum_filter(cfa.merge(self._valid), 2 * reach(cfa) + 1, mode="constant")
        return np.where(valid, self._srgb(self.truth), np.float32(np.nan))


def _score(estimate: Array, truth: Array, truth_error: Array) -> Score:
    error = np.maximum(known_mean(squared_error(estimate, truth)), _LEAST_ERROR)
    return Score(
        float(np.mean(decibels(error))),
        float(np.mean(known_mean(ssim_map(estimate, truth)))),
        correction.corrected_psnr(error, truth_error),
    )


def _deviation(values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(known.std(dtype=float)) if known.size else np.nan
