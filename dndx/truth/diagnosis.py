"""Name what breaks the method's assumptions, which would else pass for motion or go unnoticed."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Window
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.truth.kernels import diagnosis as measures
from dndx.truth.kernels.diagnosis import DEFAULT, DiagnosisSettings

Cause = tuple[Literal["fair", "poor"], str]

_SAMPLE = 0.2  # of the pair's usual sample; these faults are gross
_USE_RAW = "Use raw files, with no gamma or tone curve."


class _Sample(NamedTuple):
    row_gains: Array
    lines: Array
    patches: Array
    blurs: Array


def diagnose(pair: FramePair, *, settings: DiagnosisSettings = DEFAULT) -> Delayed:
    """A lazy list of the `Cause`s that an aligned pair shows; it is empty for a sound one."""
    samples = pair.thinned(_SAMPLE).reduce(_sample, pair.motion, settings, stage="diagnose")
    return task("diagnose", _causes, samples, pair.motion, settings)


def diagnose_given(pair: FramePair, *, settings: DiagnosisSettings = DEFAULT) -> Delayed:
    """The same for a truth that is taken as it is, and so must need no alignment."""
    return task("diagnose", _misplaced, pair.motion, settings.misplaced)


def _misplaced(motion: Motion, limit: float) -> list[Cause]:
    distance = np.hypot(*motion.shift)
    if distance <= limit or motion.is_ambiguous:
        return []
    return [("fair", f"The truth lies {distance:.1f} pixels off the noisy frame. Align it first.")]


def _sample(window: Window, motion: Motion, settings: DiagnosisSettings) -> list[_Sample]:
    gains, lines = measures.row_gains(window, settings), measures.local_lines(window, settings)
    patches = measures.patch_noise(window, motion)
    return [_Sample(gains, lines, patches, measures.blur_differences(window, motion, settings))]


def _causes(samples: list[_Sample], motion: Motion, settings: DiagnosisSettings) -> list[Cause]:
    sample = _Sample(*map(np.concatenate, zip(*samples, strict=True)))
    blur = measures.blur_difference(sample.blurs, settings)
    # Each of these distorts the measures of those after it.
    causes = (
        list(_alternating_iso(sample.row_gains, settings.alternating))
        or list(_not_linear(sample, blur, settings))
        or list(_changed_blur(blur))
    )
    return causes + list(_repeating_scene(motion))


def _repeating_scene(motion: Motion) -> Iterator[Cause]:
    if motion.is_ambiguous:
        yield (
            "fair",
            "The scene repeats, so several shifts fit alike and the alignment is ambiguous: it may "
            "be off by a period. Reshoot on a tripod, or with something in view that does not "
            "repeat.",
        )


def _alternating_iso(gains: Array, limit: float) -> Iterator[Cause]:
    ratios = np.quantile(gains, 0.75, axis=0)  # windows that are dark or clipped give 1
    names = [n for n, r in zip(("reference", "noisy frame"), ratios, strict=True) if r > limit]
    if names:
        yield (
            "poor",
            f"Rows of the {' and of the '.join(names)} alternate in gain by a factor of "
            f"{max(ratios):.1f}, as with dual ISO or an interlaced HDR mode. Reshoot with one ISO "
            "for all rows.",
        )


def _not_linear(sample: _Sample, blur: float, settings: DiagnosisSettings) -> Iterator[Cause]:
    exponent = measures.contrast_exponent(sample.lines)
    limit = settings.curved_if_blurred if blur else settings.curved
    if not 1 / limit < exponent < limit:
        yield (
            "poor",
            f"The frames are not linear: the noisy one follows the reference to the power "
            f"{exponent:.1f}. {_USE_RAW} If the sensor saturates softly, state its clip_level.",
        )
        return
    # Two frames with one gamma curve are still in proportion. Only their noise tells.
    noise = measures.noise_by_level(sample.patches, settings)
    level, _, _ = noise.T
    top, upper = level.max(initial=0), noise[level > settings.midtone]
    if top > settings.midtone and _most_growth(noise, settings) < 0:
        yield "poor", f"The frames are not linear: their noise falls as the light grows. {_USE_RAW}"
    elif top > settings.bright and _most_growth(upper, settings) < settings.least_growth:
        yield (
            "fair",
            f"The frames seem not linear: their noise hardly grows with the light. {_USE_RAW}",
        )


def _most_growth(noise: Array, settings: DiagnosisSettings) -> float:
    """The highest power of the intensity with which the variance may grow; infinite if unknown."""
    _, variance, _ = noise.T
    level, variance, error = noise[variance > settings.rounding**2].T
    if len(level) < 3:
        return np.inf
    weights = 1 / np.hypot(error, settings.texture_left)
    line, covariance = np.polyfit(np.log(level), np.log(variance), 1, w=weights, cov="unscaled")
    return float(line[0] + 2 * covariance[0, 0] ** 0.5)


def _changed_blur(blur: float) -> Iterator[Cause]:
    if blur:
        yield (
            "fair",
            "The aperture or the focus changed between the frames, or the camera shook: the "
            f"{'reference' if blur > 0 else 'noisy frame'} is the more blurred. Reshoot with only "
            "ISO and time changed.",
        )
