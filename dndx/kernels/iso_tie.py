"""Noise follows the ISO: a prior that helps a poorly measured ISO and no other."""

from dataclasses import dataclass, replace

import numpy as np

from dndx.kernels.noise_fit import NoiseFit

_GAIN_TOLERANCE = 0.04  # how far an amplifier's gain strays from the marked ISO
# Standard errors below and above the prediction at which data overrule it. Texture only ever adds.
_OVERRULED = -3.5, 7


@dataclass(frozen=True)
class Tied:
    fit: NoiseFit
    borrowed: float = 0.0  # the weight of the other ISOs in β1
    ratio: float = np.nan  # β1 as measured, over what the other ISOs predict
    is_overruled: bool = False


def tie_to_iso(fits: dict[int, NoiseFit]) -> dict[int, Tied]:
    if len(fits) == 1:
        return {iso: Tied(fit) for iso, fit in fits.items()}
    tied = {iso: _tie(fit, *_predict(fits, iso)) for iso, fit in fits.items()}
    return {iso: replace(tie, fit=_tie_read_noise(tied, iso)) for iso, tie in tied.items()}


def _predict(fits: dict[int, NoiseFit], iso: int) -> tuple[float, float]:
    """β1 and its variance. The median of the other ISOs, so that one wrong ISO harms no other."""
    others = {k: fit for k, fit in fits.items() if k != iso}
    values, errors = np.array(
        sorted(
            (f.beta[:, 0].mean() * iso / k, f.stderr[:, 0].mean() * iso / k)
            for k, f in others.items()
        )
    ).T
    weight = 1 / (errors**2 + (_GAIN_TOLERANCE * values[errors.argmin()]) ** 2)
    median = float(values[np.searchsorted(np.cumsum(weight), weight.sum() / 2)])
    return median, (_GAIN_TOLERANCE * median) ** 2 + errors.min() ** 2


def _tie(fit: NoiseFit, predicted: float, variance: float) -> Tied:
    own = fit.beta[:, 0].mean()
    total = fit.covariance[:, 0, 0] + variance
    if predicted <= 0:
        return Tied(fit)
    if not _OVERRULED[0] < (own - predicted) / np.sqrt(total.mean()) < _OVERRULED[1]:
        return Tied(fit, 0.0, own / predicted, is_overruled=True)
    borrowed = float(np.mean(fit.covariance[:, 0, 0] / total))
    return Tied(_update(fit, 0, predicted, variance), borrowed, own / predicted)


def _tie_read_noise(tied: dict[int, Tied], iso: int) -> NoiseFit:
    """From another ISO, β2 lies between the same and the square of their ratio times as much."""
    fit, guesses = tied[iso].fit, []
    for other in tied.keys() - {iso}:
        beta2, error = tied[other].fit.usable()[:, 1].mean(), tied[other].fit.stderr[:, 1].mean()
        # Wide enough for the step of a dual-gain sensor.
        guesses.append((np.hypot(beta2, 2 * error) * max(1, iso / other) ** 2, beta2 * iso / other))
    deviation, predicted = min(guesses)
    own, error = fit.beta[:, 1].mean(), fit.stderr[:, 1].mean()
    if not _OVERRULED[0] < (own - predicted) / np.hypot(error, deviation) < _OVERRULED[1]:
        return fit
    return _update(fit, 1, predicted, deviation**2)


def _update(fit: NoiseFit, which: int, predicted: float, variance: float) -> NoiseFit:
    """Kalman's, by a prediction of the channels' mean of one β. The other gives way with it."""
    gain = fit.covariance[:, :, which] / (fit.covariance[:, which, which, None] + variance)
    covariance = fit.covariance - gain[:, :, None] * fit.covariance[:, None, which, :]
    beta = fit.beta + gain * (predicted - fit.beta[:, which].mean())
    return replace(fit, beta=beta, covariance=covariance)
