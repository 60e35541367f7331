"""Bringing a plane of any range to the scale for which the published settings were tuned."""

import math
from typing import NamedTuple

import numpy as np

from dndx.kernels.types import Array

# The standard deviation of a typical 8-bit test picture, and the strongest noise with a preset.
_TYPICAL_CONTRAST = 50.0
_HIGHEST_LEVEL = 75.0


class Standardised(NamedTuple):
    """A plane with mean 0 and noise of standard deviation 1."""

    plane: Array
    level: float
    """The σ at which a typical 8-bit picture is as noisy as this one, relative to its contrast."""
    mean: float
    sigma: float

    def restore(self, estimate: Array) -> Array:
        """Take `estimate` back to the range of the original plane."""
        return (estimate * self.sigma + self.mean).astype(np.float32)


def standardise(noisy: Array, sigma: float) -> Standardised:
    """Remove offset and scale, so that raw, VST and 8-bit values are all treated alike."""
    mean = float(noisy.mean(dtype=np.float64))
    plane = ((noisy - mean) / sigma).astype(np.float32)
    contrast = math.sqrt(max(float(plane.var(dtype=np.float64)) - 1.0, 0.0))
    level = _TYPICAL_CONTRAST / max(contrast, _TYPICAL_CONTRAST / _HIGHEST_LEVEL)
    return Standardised(plane, level, mean, sigma)
