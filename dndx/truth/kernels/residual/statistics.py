"""Sums over the debiased residual R = A(truth) - noisy, and what follows from them."""

from dataclasses import dataclass

import numpy as np

from dndx.kernels.compile import compiled
from dndx.kernels.flags import DEFECT, USER
from dndx.kernels.flags import NAMES as FLAG_NAMES
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array

_N, _M, _MM, _R, _RR, _RM, _LAGGED, _VARIANCE = range(8)
_NOISE_TOLERANCE = 3  # times the calibrated variance, before a residual tells of another scene


@dataclass(frozen=True)
class OutlierSettings:
    """An outlier lies further from the truth than the sum of all four."""

    # Set by hand, on no recorded data:
    deviations: float = 7
    photons: float = 8  # as Poisson's tail is the longer one
    gain: float = 0.03  # a share of the level
    contrast: float = 0.3  # a share of the contrast around it


DEFAULT = OutlierSettings()


@dataclass(frozen=True)
class ResidualSums:
    moments: Array  # (channel, sum)
    flags: Array  # the number of pixels with each combination of flags

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        return ResidualSums(self.moments + other.moments, self.flags + other.flags)

    @classmethod
    def of(
        cls, mean: Array, noisy: Array, flags: Array, noise: Array, row_step: int = 1
    ) -> "ResidualSums":
        channels = zip(mean, noisy, flags, noise, strict=True)
        moments = np.array([_sums(*channel, row_step) for channel in channels])
        return cls(moments, _count(flags.reshape(-1)))

    @property
    def level(self) -> Array:
        """The mean intensity of each channel's valid pixels."""
        return self._mean(_M)

    def fractions(self) -> dict[str, float]:
        shares, values = self.flags / self.flags.sum(), np.arange(len(self.flags))
        named = {name: float(shares[values & bit > 0].sum()) for bit, name in FLAG_NAMES.items()}
        return {"valid": float(shares[0]), **named}

    def statistics(self) -> dict[str, float]:
        """Table 2 of the paper, over the channels that have valid pixels."""
        known = self.moments[:, _N] > 1
        if not known.any():
            return dict.fromkeys(("correlation", "autocorrelation", "variance", "excess"), np.nan)
        m, r = self._mean(_M)[known], self._mean(_R)[known]
        variance = np.maximum(self._mean(_RR)[known] - r * r, 1e-30)
        contrast = np.maximum(self._mean(_MM)[known] - m * m, 1e-30)
        correlation = (self._mean(_RM)[known] - r * m) / np.sqrt(variance * contrast)
        return {
            "correlation": float(np.abs(correlation).mean()),
            "autocorrelation": float(
                np.abs((self._mean(_LAGGED)[known] - r * r) / variance).mean()
            ),
            "variance": float(np.exp(np.log(variance).mean())),
            "excess": float(variance.sum() / self._mean(_VARIANCE)[known].sum()),
        }

    def explained(self) -> float:
        """The share of the noisy frame's picture, noise aside, that the truth accounts for."""
        noise = self._mean(_VARIANCE).sum()
        unexplained = max(self._mean(_RR).sum() - _NOISE_TOLERANCE * noise, 0)
        contrast = (self._mean(_MM) - self._mean(_M) ** 2).sum()
        return float(1 - unexplained / (contrast + unexplained + 1e-30))

    def _mean(self, column: int) -> Array:
        return np.asarray(self.moments[:, column] / np.maximum(self.moments[:, _N], 1))


def flag_outliers(
    mean: Array, noisy: Array, flags: Array, beta: Array, *, settings: OutlierSettings = DEFAULT
) -> None:
    """Flag pixels further from the truth than noise, an edge or a small gain error can explain."""
    (beta1, beta2), square = beta.tolist(), settings.deviations**2
    limits = square * beta1, square * beta2, settings.photons * beta1, settings.gain
    _flag_outliers(mean, noisy, flags, np.array(limits, np.float32), float(settings.contrast))


@compiled
def _flag_outliers(mean: Array, noisy: Array, flags: Array, limits: Array, edges: float) -> None:
    (height, width), (a, b, photons, gain) = mean.shape, limits
    beyond = np.empty(width, np.float32)
    for y in range(height):
        row, seen, suspects = mean[y], noisy[y], 0
        for x in range(width):
            beyond[x] = abs(row[x] - seen[x]) - np.sqrt(noise_variance(row[x], a, b)) - photons
            beyond[x] -= gain * abs(row[x])
            suspects += (beyond[x] > 0) & (flags[y, x] == 0)
        if not suspects:
            continue
        for x in range(width):
            if beyond[x] > 0 and flags[y, x] == 0:
                contrast = abs(row[max(x - 1, 0)] - row[min(x + 1, width - 1)])
                contrast += abs(mean[max(y - 1, 0), x] - mean[min(y + 1, height - 1), x])
                if beyond[x] > edges * contrast:
                    flags[y, x] = DEFECT


@compiled
def _count(flags: Array) -> Array:
    counts = np.zeros(2 * USER, np.int64)
    for start in range(0, len(flags), 256):
        run, flagged = flags[start : start + 256], 0
        for i in range(len(run)):
            flagged |= run[i]
        if flagged:
            for i in range(len(run)):
                counts[run[i]] += 1
        else:
            counts[0] += len(run)
    return counts


@compiled
def _sums(mean: Array, noisy: Array, flags: Array, beta: Array, row_step: int) -> Array:
    moments = np.zeros(8)
    for y in range(1, len(mean) - 1, row_step):
        for x in range(1, mean.shape[1] - 1):
            m = np.float64(mean[y, x])
            r, variance = m - noisy[y, x], noise_variance(m, beta[0], beta[1])
            lagged = mean[y, x + 1] - noisy[y, x + 1] + mean[y + 1, x] - noisy[y + 1, x]
            if flags[y, x] | flags[y, x + 1] | flags[y + 1, x] or np.isnan(lagged + r):
                continue
            for k, value in enumerate((1.0, m, m * m, r, r * r, r * m, r * lagged / 2, variance)):
                moments[k] += value
    return moments
