"""Name what breaks the method's assumptions, which would else pass for motion or go unnoticed."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Window
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.truth.kernels.diagnosis.aperture import blur_differences, vignetting
from dndx.truth.kernels.diagnosis.linearity import (
    contrast_exponent,
    local_lines,
    noise_by_level,
    patch_noise,
    row_gains,
)

Cause = tuple[Literal["fair", "poor"], str]

_SAMPLE = 0.3  # of the pair's usual sample; these faults are gross
_ALTERNATING = 1.4  # ISOs that alternate are a stop or more apart
_CURVED = 1.12  # the truth follows a response that is bent by a few percent
_CURVED_IF_BLURRED = 1.4  # as blur lowers contrast too
# On a linear sensor the variance never falls with the light (Eq. 2b), and from these intensities
# on it grows to more than this power of it, even on a phone. A gamma of g leaves 2 - g at most.
_LIT, _BRIGHT, _LEAST_GROWTH = 0.2, 0.45, 0.35
_ROUNDING = 1.5e-3  # a σ this small may be no more than the rounding to 8 bits
_TEXTURE_LEFT = 0.04  # of a level's variance
_BLURRED = 0.25  # pixels²; a shake of one pixel gives 0.04, and f/8 for f/2.8 about 0.3
_BLURRED_SHARE = 0.35  # of the tiles, since a shallow focus leaves part of the picture sharp
_FEWEST_TILES = 6
_VIGNETTING = 0.1
_USE_RAW = "Use raw files, with no gamma or tone curve."


class _Sample(NamedTuple):
    row_gains: Array
    lines: Array
    patches: Array
    blurs: Array


def diagnose(pair: FramePair) -> Delayed:
    """A lazy list of the `Cause`s that an aligned pair shows; it is empty for a sound one."""
    samples = pair.thinned(_SAMPLE).reduce(_sample, pair.motion, stage="diagnose")
    return task("diagnose", _causes, samples, pair.motion)


def _sample(window: Window, motion: Motion) -> list[_Sample]:
    blurs = blur_differences(window, motion)
    return [_Sample(row_gains(window), local_lines(window), patch_noise(window, motion), blurs)]


def _causes(samples: list[_Sample], motion: Motion) -> list[Cause]:
    sample = _Sample(*map(np.concatenate, zip(*samples, strict=True)))
    # Each of these distorts the measures of those after it.
    causes = (
        list(_alternating_iso(sample.row_gains))
        or list(_not_linear(sample))
        or list(_changed_aperture(sample, motion.size))
    )
    if motion.is_ambiguous:
        advice = (
            "The scene repeats, so several shifts fit alike and the alignment is ambiguous: it may "
            "be off by a period. Reshoot on a tripod, or with something in view that does not "
            "repeat."
        )
        causes.append(("fair", advice))
    return causes


def _alternating_iso(gains: Array) -> Iterator[Cause]:
    ratios = np.quantile(gains, 0.75, axis=0)  # windows that are dark or clipped give 1
    names = [
        n for n, r in zip(("reference", "noisy frame"), ratios, strict=True) if r > _ALTERNATING
    ]
    if names:
        yield (
            "poor",
            f"Rows of the {' and of the '.join(names)} alternate in gain by a factor of "
            f"{max(ratios):.1f}, as with dual ISO or an interlaced HDR mode. Reshoot with one ISO "
            "for all rows.",
        )


def _not_linear(sample: _Sample) -> Iterator[Cause]:
    exponent = contrast_exponent(sample.lines)
    limit = _CURVED_IF_BLURRED if _blur_difference(sample.blurs) else _CURVED
    if not 1 / limit < exponent < limit:
        yield (
            "poor",
            f"The frames are not linear: the noisy one follows the reference to the power "
            f"{exponent:.1f}. {_USE_RAW} If the sensor saturates softly, state its clip_level.",
        )
        return
    # Two frames with one gamma curve are still in proportion. Only their noise tells.
    noise = noise_by_level(sample.patches)
    top = noise[:, 0].max(initial=0)
    if top > _LIT and _most_growth(noise) < 0:
        yield "poor", f"The frames are not linear: their noise falls as the light grows. {_USE_RAW}"
    elif top > _BRIGHT and _most_growth(noise[noise[:, 0] > _LIT]) < _LEAST_GROWTH:
        yield (
            "fair",
            f"The frames seem not linear: their noise hardly grows with the light. {_USE_RAW}",
        )


def _most_growth(noise: Array) -> float:
    """The highest power of the intensity with which the variance may grow; infinite if unknown."""
    level, variance, error = noise[noise[:, 1] > _ROUNDING**2].T
    if len(level) < 3:
        return np.inf
    weights = 1 / np.hypot(error, _TEXTURE_LEFT)
    line, covariance = np.polyfit(np.log(level), np.log(variance), 1, w=weights, cov="unscaled")
    return float(line[0] + 2 * covariance[0, 0] ** 0.5)


def _changed_aperture(sample: _Sample, size: tuple[int, int]) -> Iterator[Cause]:
    signs = []
    if blur := _blur_difference(sample.blurs):
        signs.append(f"the {'reference' if blur > 0 else 'noisy frame'} is the more blurred")
    if abs(depth := vignetting(sample.lines, size)) > _VIGNETTING:
        darker = "reference" if depth > 0 else "noisy frame"
        signs.append(f"the corners of the {darker} are {1 - np.exp(-abs(depth)):.0%} darker")
    if signs:
        others = "" if abs(depth) > _VIGNETTING else " or the focus, or the camera shook"
        yield (
            "fair",
            f"The aperture changed between the frames{others}: {' and '.join(signs)}. Reshoot "
            "with only ISO and time changed.",
        )


def _blur_difference(blurs: Array) -> float:
    """Its sign says which frame is the more blurred; 0 if they are alike."""
    if len(blurs) < _FEWEST_TILES:
        return 0.0
    found = max(np.quantile(blurs, [_BLURRED_SHARE, 1 - _BLURRED_SHARE]), key=abs)
    return float(found) if abs(found) > _BLURRED else 0.0
