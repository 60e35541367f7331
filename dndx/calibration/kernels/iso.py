"""How noise follows the ISO: between measured ISOs, and as a prior for a poorly measured one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dndx.calibration.kernels.fit import NoiseFit
from dndx.kernels.types import Array

# How far an amplifier's gain strays from the marked ISO: as a rule, and on one setting in five.
_USUAL, _RARE, _RARITY = 0.04, 0.25, 0.2
# Relative errors of β1 and β2 at an ISO that was not measured. The outermost often break the rule.
_BETWEEN_ERROR, _BEYOND_ERROR = (0.05, 0.3), (0.25, 0.7)
_STEP_WITHIN = 1.8  # standard errors; the rest of two is left for those of the measured ISOs
_DECISIVE = 7  # standard errors from the prediction at which the data alone count
# A fit with this relative error of β1 is limited by texture, and misled by it one time in ten.
_TEXTURED, _MISLED = 0.06, 0.1


def noise_at_iso(measured: Mapping[int, Array], iso: float) -> Array:
    """β (..., 2) at `iso`, from its two nearest neighbours in `measured`.

    The amplifier scales shot noise and the read noise that precedes it, so β1 is linear in ISO
    and β2 in ISO². Working between neighbours keeps a dual-gain sensor's step local. Beyond the
    measured range β1 is proportional to ISO.

    >>> noise_at_iso({100: np.array([1.0, 3.0]), 400: np.array([4.0, 18.0])}, 200)
    array([2., 6.])
    """
    isos = sorted(measured)
    nearest = min(isos, key=lambda known: abs(np.log(known / iso)))
    beta1, beta2 = np.moveaxis(np.asarray(measured[nearest], float), -1, 0)
    ratio = iso / nearest
    if len(isos) == 1 or ratio == 1:
        # One setting cannot tell how much read noise precedes the amplifier: take half.
        return np.stack([beta1 * ratio, beta2 * (1 + ratio**2) / 2], axis=-1)
    upper = int(np.clip(np.searchsorted(isos, iso), 1, len(isos) - 1))
    low, high = isos[upper - 1], isos[upper]
    rise = np.asarray(measured[high], float) - np.asarray(measured[low], float)
    slope1, slope2 = rise[..., 0] / (high - low), rise[..., 1] / (high**2 - low**2)
    if not low < iso < high:
        slope1, slope2 = beta1 / nearest, np.clip(slope2, 0, beta2 / nearest**2)
    return np.stack(
        [beta1 + slope1 * (iso - nearest), beta2 + slope2 * (iso**2 - nearest**2)], axis=-1
    )


def error_at_iso(measured: Mapping[int, Array], iso: float) -> Array:
    """The relative standard errors (..., 2) of `noise_at_iso`.

    A sensor may switch its conversion gain anywhere between two measured ISOs. The interval of β2
    therefore reaches as far as each side's own read noise would take it.
    """
    beta = noise_at_iso(measured, iso)
    if not min(measured) <= iso <= max(measured):
        return np.broadcast_to(_BEYOND_ERROR, beta.shape).copy()
    error = np.broadcast_to(_BETWEEN_ERROR, beta.shape).copy()
    if iso not in measured:
        high = min(known for known in measured if known > iso)
        below = {known: values for known, values in measured.items() if known < iso}
        sides = [measured[high] * (iso / high) ** 2]
        if len(below) > 1:
            sides.append(noise_at_iso(below, iso))
        reach = np.abs(np.array(sides) / np.maximum(beta, 1e-30) - 1).max(axis=0)
        error[..., 1] = np.maximum(error[..., 1], reach[..., 1] / _STEP_WITHIN)
    return error


@dataclass(frozen=True)
class Shrunk:
    """A fit that the other ISOs have had their influence on."""

    fit: NoiseFit
    borrowed: float = 0.0  # the weight of the other ISOs in β1
    ratio: float = np.nan  # β1 as measured, over what the other ISOs predict
    departs: bool = False  # from that prediction, by more than texture in the others explains


def iso_prior(fits: dict[int, NoiseFit]) -> dict[int, Shrunk]:
    """Draw each ISO's fit towards what the others predict, as far as its errors allow."""
    if len(fits) == 1:
        return {iso: Shrunk(fit) for iso, fit in fits.items()}
    shrunk = {iso: _shrink_shot_noise(fit, *_predict(fits, iso)) for iso, fit in fits.items()}
    read = {
        iso: (float(each.fit.usable()[:, 1].mean()), float(each.fit.stderr[:, 1].mean()))
        for iso, each in shrunk.items()
    }
    return {iso: replace(t, fit=_shrink_read_noise(t.fit, iso, read)) for iso, t in shrunk.items()}


def near(fit: NoiseFit, beta: Array) -> NoiseFit:
    """The fit with β1 drawn towards `beta`'s, which decides only where its frames lack light."""
    return _update(fit, 0, beta[:, 0], float(beta[:, 0].mean()) ** 2)


def _predict(fits: dict[int, NoiseFit], iso: int) -> tuple[Array, float, bool]:
    """β1 per channel, its error, and whether the ISO that they come from is lower.

    That is the median ISO, so that one wrong ISO harms no other.
    """
    others = sorted(fits.keys() - {iso}, key=lambda k: fits[k].beta[:, 0].mean() / k)
    values = np.array([fits[k].beta[:, 0] * iso / k for k in others])
    errors = np.array([fits[k].stderr[:, 0].mean() * iso / k for k in others])
    weight = 1 / (errors**2 + (_USUAL * values[errors.argmin()].mean()) ** 2)
    middle = np.searchsorted(np.cumsum(weight), weight.sum() / 2)
    return values[middle], float(errors[middle]), others[middle] < iso


def _shrink_shot_noise(fit: NoiseFit, predicted: Array, error: float, from_lower: bool) -> Shrunk:
    if predicted.min() <= 0:
        return Shrunk(fit)
    own, ratio = fit.covariance[:, 0, 0].mean(), float(np.median(fit.beta[:, 0] / predicted))
    variances = error**2 + (np.array([_USUAL, _RARE]) * predicted.mean()) ** 2
    distances = (ratio - 1) * predicted.mean() / np.sqrt(own + variances)
    if abs(distances[0]) > _DECISIVE:
        return Shrunk(fit, 0.0, ratio, departs=True)
    chance = np.array([1 - _RARITY, _RARITY]) * np.exp(-(distances**2) / 2)
    chance /= np.sqrt(own + variances)
    fits, borrowed = [_update(fit, 0, predicted, v) for v in variances], own / (own + variances)
    excess = (ratio - 1) * predicted.mean()
    if excess > 2 * own**0.5 and from_lower:
        # Texture would have added more to the lower ISO, so it may be that one which is wrong.
        fits.append(fit)
        chance, borrowed = np.append(chance, _MISLED / excess), np.append(borrowed, 0)
    elif excess > 2 * own**0.5 and own**0.5 > _TEXTURED * predicted.mean():
        # The excess may be texture. The interval still covers a gain of twice the predicted.
        wide = np.diag([(excess / 2) ** 2, 0])
        usual = _update(
            replace(fit, covariance=fit.covariance + 4 * wide), 0, predicted, variances[0]
        )
        fits.append(replace(usual, covariance=usual.covariance + wide / max(ratio - 1, 1) ** 2))
        chance, borrowed = np.append(chance, _MISLED / excess), np.append(borrowed, 1)
    chance /= chance.sum()
    beta = np.tensordot(chance, [each.beta for each in fits], 1)
    scatters = [f.covariance + (f.beta - beta)[:, :, None] * (f.beta - beta)[:, None] for f in fits]
    mixed = replace(fit, beta=beta, covariance=np.tensordot(chance, scatters, 1))
    return Shrunk(mixed, float(chance @ borrowed), ratio)


def _shrink_read_noise(fit: NoiseFit, iso: int, read: dict[int, tuple[float, float]]) -> NoiseFit:
    """From another ISO, β2 lies between the same and the square of their ratio times as much.

    The deviation is wide enough for the step of a dual-gain sensor.
    """
    deviation, predicted = min(
        (
            np.hypot(beta2, 2 * error) * max((iso / other) ** 2, (iso / other) ** 0.5),
            beta2 * iso / other,
        )
        for other, (beta2, error) in read.items()
        if other != iso
    )
    distance = np.median((fit.beta[:, 1] - predicted) / np.hypot(fit.stderr[:, 1], deviation))
    # Texture only ever adds, so less than predicted is believed sooner.
    if not -_DECISIVE / 2 < distance < _DECISIVE:
        return fit
    return _update(fit, 1, np.full(len(fit.beta), predicted), deviation**2)


def _update(fit: NoiseFit, which: int, predicted: Array, variance: float) -> NoiseFit:
    """Kalman's, by a prediction of one β. The other gives way with it."""
    gain = fit.covariance[:, :, which] / (fit.covariance[:, which, which, None] + variance)
    covariance = fit.covariance - gain[:, :, None] * fit.covariance[:, None, which, :]
    beta = fit.beta + gain * (predicted - fit.beta[:, which])[:, None]
    return replace(fit, beta=beta, covariance=covariance)
