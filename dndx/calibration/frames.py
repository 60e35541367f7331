"""A camera's frames with what each showed, and what its dark frames showed."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from dndx.calibration.records import DarkFigures, NoiseMeasurement
from dndx.calibration.subtraction import has_dark_current
from dndx.capture import Capture
from dndx.kernels.types import Array

Setting = Literal["equal pairs", "pairs", "given truths", "single frames", "dark frames"]
_Darks = TypeVar("_Darks")

_INSTANT = 1e-4  # seconds; it stands in for the time of a bias frame, which states none
_FARTHEST_COVERED = 0.02  # a margin further from black is not covered, or has no pixels


@dataclass(frozen=True)
class FrameMeasurement:
    """One frame, as measured in one pair or by itself. A set of dark frames is one."""

    capture: Capture
    setting: Setting
    measurement: NoiseMeasurement
    reference: Capture | None = None  # the frame that it was measured against, if it came second
    is_reference: bool = False  # of any pair
    dark: DarkFigures | None = None

    @property
    def weight(self) -> float:
        curve = self.measurement.curve
        errors = curve.statistical_error**2 + len(curve) * curve.systematic_error**2
        return float(np.sum(1 / errors))


def best_of_each(frames: Iterable[FrameMeasurement]) -> list[FrameMeasurement]:
    """A reference is in many pairs, but its noise is there only once."""
    return list({f.capture.digest: f for f in sorted(frames, key=lambda f: f.weight)}.values())


def nearest_darks(capture: Capture, darks: Mapping[Capture, _Darks]) -> list[tuple[_Darks, float]]:
    """The dark frames of the capture's ISO, or of the ISOs on either side with linear weights.

    At each ISO they are those nearest to its size and its exposure time. Beyond the range of the
    dark frames' ISOs, the nearest has all the weight.
    """

    def distance(dark: Capture) -> tuple[bool, float]:
        ratio = (dark.exposure_time or _INSTANT) / (capture.exposure_time or _INSTANT)
        return dark.shape != capture.shape, abs(np.log(ratio))

    by_iso = {dark.iso: darks[dark] for dark in sorted(darks, key=distance, reverse=True)}
    isos = sorted(by_iso)
    weights = [float(np.interp(capture.iso, isos, unit)) for unit in np.eye(len(isos))]
    return [(by_iso[iso], weight) for iso, weight in zip(isos, weights, strict=True) if weight]


def unshared_pattern(capture: Capture, reference: Capture | None, gain: float) -> float:
    """The share of a noisy frame's fixed pattern that its reference does not explain."""
    return 1 - min(gain, 1) if reference and reference.iso == capture.iso else 1.0


def unshared_variance(
    noisy: Capture, reference: Capture | None, gain: float, darks: Sequence[DarkFigures]
) -> Array | float:
    """The variance of the fine fixed pattern between a noisy frame and its truth, if it is left in.

    The calibration leaves it out where the `darks` of that ISO show it, but to a denoiser it is
    noise. The pattern of dark current is in the reference too, and so in the truth.
    """
    darks = [d for d in darks if d.fixed_variance is not None and not d.is_mostly_clipped]
    darks = [d for d in darks if not has_dark_current(d.exposure_time)]
    if not darks:
        return 0.0
    _, fixed = min(darks, key=lambda dark: dark.exposure_time or 0).variances()
    return np.asarray(fixed.sum(axis=0) * unshared_pattern(noisy, reference, gain) ** 2)


def covered_offset(*frames: Capture) -> Array | None:
    """The mean intensity of the frames' covered pixels in each channel, if they all have some."""
    if any(frame.details.covered_level is None for frame in frames):
        return None
    levels = [frame.normalise(np.array(frame.details.covered_level, float)) for frame in frames]
    offset = np.mean(levels, axis=0, dtype=float)
    return np.asarray(offset) if np.all(np.abs(offset) < _FARTHEST_COVERED) else None
