"""Bringing a plane of any range to the scale for which the published settings were tuned."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter

from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array

# The standard deviation of a typical 8-bit test picture, and the strongest noise with a preset.
_TYPICAL_CONTRAST = 50.0
_HIGHEST_LEVEL = 75.0
# Where a·y + b is near or below zero, a pixel would otherwise count as exact.
_LEAST_VARIANCE = 0.05


class Standardised:
    """A `plane` with mean 0 and noise of σ = 1, so that raw, VST and 8-bit values are all alike.

    `level` is the σ at which a typical 8-bit picture is as noisy, relative to its contrast.
    """

    def __init__(self, noisy: Array, nlf: Mapping[str, float]) -> None:
        self._noisy, self._nlf, self._mean = noisy, nlf, float(noisy.mean(dtype=np.float64))
        self.plane: Array = ((noisy - self._mean) / nlf["sigma"]).astype(np.float32)
        contrast = math.sqrt(max(float(self.plane.var(dtype=np.float64)) - 1.0, 0.0))
        self.level = _TYPICAL_CONTRAST / max(contrast, _TYPICAL_CONTRAST / _HIGHEST_LEVEL)

    @cached_property
    def variance(self) -> Array:
        """Of each pixel's noise, at a local mean. With a pixel's own value, those that noise had
        darkened would be trusted more, and the result would be too dark."""
        if self._nlf["a"] == 0:
            return np.ones_like(self.plane)
        variance = noise_variance(uniform_filter(self._noisy, 3), self._nlf["a"], self._nlf["b"])
        return np.asarray(np.maximum(variance / self._nlf["sigma"] ** 2, _LEAST_VARIANCE), "f4")

    def restore(self, estimate: Array) -> Array:
        """Take `estimate` back to the range of the original plane."""
        return (estimate * self._nlf["sigma"] + self._mean).astype(np.float32)
