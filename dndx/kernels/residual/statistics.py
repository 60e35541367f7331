"""Sums over the debiased residual R = A(truth) - noisy, and what follows from them."""

from dataclasses import dataclass

import numpy as np

from dndx.kernels.compile import Array, compiled
from dndx.kernels.flags import DEFECT, USER
from dndx.kernels.flags import NAMES as FLAG_NAMES
from dndx.kernels.noise_model import noise_variance

_N, _M, _MM, _R, _RR, _RM, _LAGGED, _VARIANCE, _DETAIL = range(9)
# The truth's error variance per unit of squared curvature, and how well that is known beforehand.
_USUAL_LOSS, _LOSS_SPREAD = 0.004, 0.01


@dataclass(frozen=True)
class ResidualSums:
    moments: Array  # (channel, sum)
    # (channel, 4, 4): weighted products of (level, 1, curvature², R²), a regression for R².
    regression: Array
    flags: Array  # the number of pixels with each combination of flags

    def __add__(self, other: "ResidualSums") -> "ResidualSums":
        return ResidualSums(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @classmethod
    def of(
        cls, mean: Array, noisy: Array, flags: Array, noise: Array, clip: Array, row_step: int
    ) -> "ResidualSums":
        sums = [
            _sums(*channel, row_step)
            for channel in zip(mean, noisy, flags, noise, clip, strict=True)
        ]
        moments, regression = map(np.array, zip(*sums, strict=True))
        return cls(moments, regression, _count(flags.reshape(-1)))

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
        unexplained = max(self._mean(_RR).sum() - 3 * noise, 0)
        contrast = (self._mean(_MM) - self._mean(_M) ** 2).sum()
        return float(1 - unexplained / (contrast + unexplained + 1e-30))

    def lost_detail(self) -> Array:
        """Per channel, the variance of what resampling got wrong.

        The noisy frame's own variance is not known well enough to subtract. But it depends on the
        level alone, while this error grows with the truth's curvature.
        """
        evidence, information = _USUAL_LOSS / _LOSS_SPREAD**2, _LOSS_SPREAD**-2
        for products in self.regression:
            explained = products[2:, :2] @ np.linalg.pinv(products[:2, :2]) @ products[:2, 2:]
            rest = products[2:, 2:] - explained
            evidence, information = evidence + rest[0, 1] / 2, information + rest[0, 0] / 2
        return np.asarray(max(evidence / information, 0) * self._mean(_DETAIL))

    def _mean(self, column: int) -> Array:
        return np.asarray(self.moments[:, column] / np.maximum(self.moments[:, _N], 1))


@compiled
def flag_outliers(mean: Array, noisy: Array, flags: Array, beta: Array) -> None:
    """Flag pixels further from the truth than noise, an edge or a small gain error can explain."""
    height, width = mean.shape
    # Seven standard deviations; and a few photons more, since Poisson's tail is the longer one.
    a, b, photons = np.float32(49 * beta[0]), np.float32(49 * beta[1]), np.float32(8 * beta[0])
    beyond = np.empty(width, np.float32)
    for y in range(height):
        row, seen, suspects = mean[y], noisy[y], 0
        for x in range(width):
            level = abs(row[x])
            beyond[x] = abs(row[x] - seen[x]) - np.sqrt(noise_variance(row[x], a, b)) - photons
            beyond[x] -= np.float32(0.03) * level
            suspects += (beyond[x] > 0) & (flags[y, x] == 0)
        for x in range(width if suspects else 0):
            if beyond[x] > 0 and flags[y, x] == 0:
                contrast = abs(row[max(x - 1, 0)] - row[min(x + 1, width - 1)])
                contrast += abs(mean[max(y - 1, 0), x] - mean[min(y + 1, height - 1), x])
                if beyond[x] > 0.3 * contrast:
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
def _sums(
    mean: Array, noisy: Array, flags: Array, beta: Array, clip: Array, row_step: int
) -> tuple[Array, Array]:
    moments, products, terms = np.zeros(9), np.zeros((4, 4)), np.ones(4)
    for y in range(1, len(mean) - 1, row_step):
        for x in range(1, mean.shape[1] - 1):
            if flags[y, x] | flags[y, x + 1] | flags[y + 1, x]:
                continue
            m = np.float64(mean[y, x])
            r, variance = m - noisy[y, x], noise_variance(m, beta[0], beta[1])
            lagged = mean[y, x + 1] - noisy[y, x + 1] + mean[y + 1, x] - noisy[y + 1, x]
            detail = 0.0  # of the neighbours too, or the regression would miss part of the error
            for i in range(-1, 2):
                detail += (mean[y + i, x - 1] + mean[y + i, x + 1] - 2 * mean[y + i, x]) ** 2 / 3
                detail += (mean[y - 1, x + i] + mean[y + 1, x + i] - 2 * mean[y, x + i]) ** 2 / 3
            if np.isnan(detail + lagged + r):
                continue
            for k, value in enumerate(
                (1.0, m, m * m, r, r * r, r * m, r * lagged / 2, variance, detail)
            ):
                moments[k] += value
            # Near a clip level the variance is less than the noise model says.
            if min(m - clip[0], clip[1] - m) ** 2 > 6 * variance:
                weight = 1 / (variance + _USUAL_LOSS * detail) ** 2
                terms[0], terms[2], terms[3] = m, detail, r * r
                for i in range(4):
                    for j in range(4):
                        products[i, j] += weight * terms[i] * terms[j]
    return moments, products
