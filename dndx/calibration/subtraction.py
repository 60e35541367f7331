"""How much of each set of dark frames comes off a picture, and what stays uncertain.

A dark frame is the black level's offset, a pattern of the read-out, dark current, and noise. Short
dark frames have no dark current, and come off as they are. That of long ones grows with time, gain
and temperature, so it is scaled by a factor, which is fitted on the picture's own pixels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dndx.calibration.kernels.level_sets import UNKNOWN, Estimate, weighted_mean
from dndx.calibration.records import DarkFigures
from dndx.capture import Capture
from dndx.kernels.types import Array

_RANGE_OVER_VARIANCE = 24  # the square of a glow's range over its variance, if it is in one corner


@dataclass(frozen=True)
class DarkCurrentSettings:
    """The scaling of dark frames."""

    # Usual for silicon:
    doubling: float = 6.3  # degrees by which dark current doubles
    # Set by hand, on no recorded data:
    least_seconds: float = 1  # shorter frames have none to speak of
    significance: float = 3  # standard errors by which a fit overrules the frames' settings
    tolerance: float = 0.02  # of the factor, within which it does not
    least_share: float = 0.1  # of the shading's range; a lower mean is no dark current
    hidden_offset: float = 0.1  # the share of that mean that may be the black level's
    most_clipped: float = 0.05  # of the dark frames' pixels, up to which a fit is unbiased


DARK_CURRENT = DarkCurrentSettings()


@dataclass(frozen=True)
class DarkScale:
    """Of one set of dark frames, for one picture."""

    factor: float
    offset: Array | float = 0.0  # to take off besides, since the black level is not scaled
    doubt: float = 0.0  # the expected square of the error in level and shading


def has_dark_current(exposure_time: float | None) -> bool:
    return (exposure_time or 0) >= DARK_CURRENT.least_seconds


def dark_scale(
    frame: Capture,
    dark: DarkFigures,
    slope: Estimate,
    *,
    beta1: float,
    bias: Sequence[tuple[DarkFigures, float]],
    black: float | None,
) -> DarkScale:
    """For long dark frames, less the short ones of their ISO in `bias`, which have their weights.

    `slope` is from `pattern_slope`, and `beta1` is that of the dark frames' ISO. `black` is the
    offset of the black level, if something else shows it.
    """
    noise, (fixed, *_) = (each.mean(axis=1) for each in dark.variances())
    # Dark current has shot noise, which bounds it.
    most = max(noise.sum() / beta1 - beta1, 0)
    if bias:
        current, hidden = dark.offset - sum(weight * each.offset for each, weight in bias), 0.0
        read_out = sum(weight * each.variances()[1][0].mean() for each, weight in bias)
        share = max(1 - read_out / max(fixed, 1e-30), 1e-3)
        slope = Estimate(1 + (slope.value - 1) / share, slope.error / share)
    elif black is not None:
        current, hidden = dark.offset - black, 0.0
    else:
        current = np.clip(dark.offset, 0, most)
        hidden = DARK_CURRENT.hidden_offset if dark.offset.mean() <= most else 0.5
    mean = float(current.mean())
    unscaled = 1.0 if frame.iso == dark.iso else 0.0  # if the pattern is all the read-out's
    is_current = mean > DARK_CURRENT.least_share * dark.shading_range
    expected = _by_settings(frame, dark) if is_current else unscaled
    # A lone frame's noise shrinks the slope.
    is_sound = len(dark.inputs) > 1 and dark.clipped <= DARK_CURRENT.most_clipped
    factor, error = _factor(slope if is_sound else UNKNOWN, expected, unscaled)
    doubt = error**2 * (mean**2 + shading_variance(dark)) + (hidden * (1 - factor) * mean) ** 2
    return DarkScale(factor, 0.0 if bias else (1 - factor) * (dark.offset - current), doubt)


def shading_variance(dark: DarkFigures) -> float:
    return dark.shading_range**2 / _RANGE_OVER_VARIANCE


def pattern_left(dark: DarkFigures, factor: float, slope: Estimate) -> float:
    """The variance of the fine pattern that stays in a picture once `factor` times `dark` is off.

    Wiener's filter misses some of it, and stripes do not grow with dark current.
    """
    noise, fixed = (each.mean(axis=1) for each in dark.variances())
    if len(dark.inputs) == 1:
        weight = pixel_weight(factor, slope)
        return float(weight * (factor - weight) * noise[0])
    noise = noise / len(dark.inputs)
    missed = fixed * noise / np.maximum(fixed + noise, 1e-30)
    return float(factor**2 * missed.sum() + min(abs(1 - factor), factor) ** 2 * fixed[1:].sum())


def step_doubt(iso: int, darks: Sequence[tuple[DarkFigures, float]]) -> float:
    """The square of the error in level and shading that dark frames of two other ISOs may leave.

    If the sensor changes its conversion gain between them, the pattern jumps there. A jump is as
    likely at one stop as at another, and is allowed for in full from an even chance on.
    """
    if len(darks) != 2:
        return 0.0
    (low, low_weight), (high, high_weight) = darks
    apart = np.mean((high.offset - low.offset) ** 2)
    apart += shading_variance(low) + shading_variance(high)
    below = np.log(iso / low.iso) / np.log(high.iso / low.iso)
    shares = min(2 * below, 1) * low_weight**2, min(2 - 2 * below, 1) * high_weight**2
    return float(apart * max(shares))


def pixel_weight(factor: float, slope: Estimate) -> float:
    """Of a lone dark frame's single pixels. Only a picture shows how much of them is fixed.

    It is nearly all in a master dark, which is the mean of many.
    """
    return min(slope.value, factor) if slope.exceeds(DARK_CURRENT.significance) else 0.0


def _by_settings(frame: Capture, dark: DarkFigures) -> float:
    """The picture's dark current over that of the dark frames."""
    seconds = dark.exposure_time or 1
    ratio = frame.iso * (frame.exposure_time or seconds) / (dark.iso * seconds)
    if frame.details.temperature is None or dark.temperature is None:
        return ratio
    return float(
        ratio * np.exp2((frame.details.temperature - dark.temperature) / DARK_CURRENT.doubling)
    )


def _factor(slope: Estimate, expected: float, unscaled: float) -> Estimate:
    """From the fit and from the settings. Without a fit, it may be anywhere between their two."""
    by_settings = Estimate(expected, abs(expected - unscaled) / 2)
    if not slope.is_known:
        return by_settings
    apart = abs(slope.value - expected)
    if apart <= DARK_CURRENT.significance * slope.error + DARK_CURRENT.tolerance * expected:
        return weighted_mean([slope, by_settings]) if by_settings.error else by_settings
    # The pixels' pattern may be partly the read-out's, while the level follows the settings.
    return Estimate(
        max(slope.value, 0), float(np.hypot(slope.error, min(apart / 2, by_settings.error)))
    )
