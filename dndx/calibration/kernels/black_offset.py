"""Whose black level is wrong, if any: Bayes' rule over the few causes of an offset in a pair.

A pair shows only the noisy frame's offset less the gain times the reference's, and stray light
looks the same. But a wrong black level also moves a frame's noise curve sideways, and a sensor's
read noise is neither negative nor huge, and no light is less than none.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, voigt_profile

from dndx.calibration.kernels.level_sets import Estimate
from dndx.kernels.noise_model import normal_density
from dndx.kernels.types import Array

_STEPS = 801  # of each of the two grids that a cause's offsets are tried on
# An error's half-widths in standard errors, with their shares: a bell with heavy tails.
_ERROR_BOXES = ((1.5, 0.9), (4, 0.099), (20, 0.001))


@dataclass(frozen=True)
class BlackPrior:
    """What cameras and shoots are like."""

    # Set by hand, and tried on the real cameras of docs/validation.md:
    offset: float = 0.001  # half of all wrong black levels are off by a smaller intensity
    # The read noise before the amplifier, in electrons, and the share of such sensors: those that
    # count photons, CMOS, and CCDs.
    read_electrons: tuple[tuple[float, float], ...] = ((0, 0.05), (2.5, 0.8), (10, 0.15))
    read_intensity: float = 1e-4  # typical of that after it,
    read_counts: tuple[float, float] = (0.3, 2)  # within these
    read_spread: float = 0.6  # the scale of the logistic distribution of log β2 about that
    # The change of stray light, as a share of the darkest level, is about that of all light,
    stray_light: tuple[float, float] = (0.02, 0.2)  # within these
    grey_light: float = 0.1  # the chance that it raises a sensor's colours alike
    below_black: float = 1e-4  # the chance of intensities that lie below a right black level


PRIOR = BlackPrior()


@dataclass(frozen=True)
class CurveFoot:
    """The dark end of a noise curve, counted from the black level that is in question."""

    beta1: float
    beta2: Estimate  # the line's intercept, which may be below 0
    darkest: Estimate  # level
    count: float  # the intensity of one

    def likelihood(self, offset: Array) -> Array:
        after = np.clip(PRIOR.read_intensity, *np.multiply(PRIOR.read_counts, self.count))
        electrons, shares = np.transpose(PRIOR.read_electrons)
        typical = (electrons * self.beta1) ** 2 + after**2

        def share_below(beta2: Array) -> Array:
            odds = (np.maximum(beta2, 0)[:, None] / typical) ** (1 / PRIOR.read_spread)
            return np.asarray(odds / (1 + odds) @ shares)

        beta2 = self.beta2.value + self.beta1 * offset
        density = np.full(len(offset), 1e-7 / np.median(typical))  # if all of this is wrong
        for errors, share in _ERROR_BOXES:
            reach = errors * self.beta2.error
            density += share * (share_below(beta2 + reach) - share_below(beta2 - reach)) / reach
        is_below = ndtr((self.darkest.value - offset) / self.darkest.error)
        return np.asarray(density * (is_below + PRIOR.below_black))


class Causes(NamedTuple):
    """The prior chances that these frames' black levels are wrong."""

    noisy: float
    reference: float
    both_alike: float
    both_apart: float


class Posterior(NamedTuple):
    """Of one frame's offset. The rest of the chance is that it has none."""

    offsets: Array
    chances: Array


def offset_posteriors(
    seen: Estimate,
    gain: float,
    feet: tuple[CurveFoot | None, CurveFoot | None],
    causes: Causes,
    *,
    darkest: float,
    light_change: float,
    is_grey: bool,
) -> tuple[Posterior, Posterior]:
    """For the noisy frame and the reference, whose curves have these `feet`.

    `seen` is α2 in noisy = `gain`·reference + α2, and `darkest` is the reference's lowest level.
    `light_change` is the share by which the gain misses what the frames' settings give.
    `is_grey` says that several colours were seen to have the offset alike.
    """

    def of_curves(noisy: Array, reference: Array) -> Array:
        likelihood = np.ones(len(noisy))
        for foot, offset in zip(feet, (noisy, reference), strict=True):
            likelihood *= foot.likelihood(offset) if foot else 1
        return likelihood

    def along(chance: float, noisy: float, reference: float) -> tuple[Array, Array, Array]:
        """The cause by which the frames have these multiples of one offset."""
        slope = noisy - gain * reference
        offset, weight = _grid(seen, slope)
        if seen.is_known:
            weight *= normal_density((seen.value - slope * offset) / seen.error) / seen.error
        return noisy * offset, reference * offset, chance * weight

    tried = [along(causes.noisy, 1, 0), along(causes.reference, 0, 1)]
    tried.append(along(causes.both_alike, 1, 1))
    of_stray_light = 1.0
    if seen.is_known:
        offset, weight = _grid(seen, -gain)
        noisy = seen.value + gain * offset
        tried.append((noisy, offset, causes.both_apart * weight * _cauchy(noisy, PRIOR.offset)))
        typical = np.clip(light_change, *PRIOR.stray_light) * gain * darkest
        of_stray_light = voigt_profile(seen.value, seen.error, typical)
        of_stray_light *= PRIOR.grey_light if is_grey else 1
    zero = np.zeros(1)
    tried.append((zero, zero, zero + (1 - sum(causes)) * of_stray_light))
    noisy, reference, chances = (np.concatenate(each) for each in zip(*tried, strict=True))
    chances *= of_curves(noisy, reference)
    chances /= chances.sum()
    return Posterior(noisy, chances * (noisy != 0)), Posterior(
        reference, chances * (reference != 0)
    )


def _grid(seen: Estimate, slope: float) -> tuple[Array, Array]:
    """Offsets and their prior chances. They lie close where either the prior or `seen` is high."""
    offsets = PRIOR.offset * np.tan(np.pi * (np.arange(1, _STEPS) / _STEPS - 0.5))
    if seen.is_known and slope:
        near = (seen.value + seen.error * np.linspace(-5, 5, _STEPS)) / slope
        offsets = np.union1d(offsets, near[np.abs(near) < 1])
    return offsets, _cauchy(offsets, PRIOR.offset) * np.gradient(offsets)


def _cauchy(value: Array | float, scale: float) -> Array:
    return np.asarray(scale / np.pi / (scale**2 + np.square(value)))
