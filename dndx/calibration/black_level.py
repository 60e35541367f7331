"""How far each frame's true black lies from the stated level.

An offset moves the noise curve sideways, and so β2 by β1 times as much. The frame's own covered
pixels show it best, and else dark frames. A pair then shows what is left in the noisy frame.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dndx.calibration.frames import FrameMeasurement, nearest_darks
from dndx.calibration.kernels.level_sets import Estimate, channel_groups
from dndx.capture import Capture
from dndx.kernels.types import Array


@dataclass(frozen=True)
class BlackLevelSettings:
    """An offset of the black level."""

    # Set by hand, on no recorded data:
    significance: float = 4  # standard errors of a pair's offset
    largest_gain: float = 0.7  # above it both frames' offsets show alike, and cannot be told apart
    farthest_covered: float = 0.02  # a margin further from black is not covered, or has no pixels
    least_read_electrons: float = 0.5  # only sensors that count photons have less read noise


BLACK_LEVEL = BlackLevelSettings()


@dataclass(frozen=True)
class BlackOffset:
    """The true black less the stated, as an intensity for each channel."""

    value: Array
    source: str  # in words; empty where it is only assumed
    unexplained: float = 0.0  # over its reference's, where either frame may be at fault


def black_offsets(frames: Sequence[FrameMeasurement]) -> dict[str, BlackOffset]:
    """By the frames' digests."""
    darks = {frame.capture: frame.dark.offset for frame in frames if frame.dark}
    captures = {c.digest: c for f in frames for c in (f.capture, f.reference) if c}
    direct = {digest: _measured_directly(c, darks) for digest, c in captures.items()}
    direct |= {c.digest: BlackOffset(offset, "dark frames") for c, offset in darks.items()}
    offsets = dict(direct)
    for frame in frames:
        gain, found = frame.measurement.gain, frame.measurement.offset
        if frame.reference is None or frame.setting != "pairs" or not found.is_known:
            continue
        own, other = direct[frame.capture.digest], direct[frame.reference.digest]
        left = found.value - own.value.mean() + gain * other.value.mean()
        if not Estimate(abs(left), found.error).exceeds(BLACK_LEVEL.significance):
            left = 0.0
        if gain > BLACK_LEVEL.largest_gain:
            own = replace(own, unexplained=left)
        elif frame.capture.iso == frame.reference.iso and not own.source:
            own = BlackOffset(own.value + left / (1 - gain), "two exposures")
            offsets[frame.reference.digest] = BlackOffset(own.value, "")
        elif left or not own.source:
            own = BlackOffset(own.value + left, "two exposures")
        offsets[frame.capture.digest] = own
    return offsets


def above_true_black(frames: Iterable[FrameMeasurement]) -> Iterator[FrameMeasurement]:
    """The frames with their intensities counted from the true black."""
    offsets = black_offsets(frames := list(frames))
    yield from (_shifted(frame, offsets[frame.capture.digest]) for frame in frames)


def _shifted(frame: FrameMeasurement, offset: BlackOffset) -> FrameMeasurement:
    groups, found = channel_groups(frame.capture.colour_filter.colours), frame.measurement
    black = np.bincount(groups, offset.value) / np.bincount(groups)
    level = found.kurtosis_level - black.mean()
    found = replace(
        found, curve=found.curve.above(black), foi=found.foi.above(black), kurtosis_level=level
    )
    return replace(frame, measurement=found)


def _measured_directly(capture: Capture, darks: Mapping[Capture, Array]) -> BlackOffset:
    if capture.details.covered_level is not None:
        covered = capture.normalise(np.array(capture.details.covered_level, float))
        if np.all(np.abs(covered) < BLACK_LEVEL.farthest_covered):
            return BlackOffset(covered.astype(float), "covered pixels")
    if not (nearest := nearest_darks(capture, darks)):
        return BlackOffset(np.zeros(capture.shape[0]), "")
    value = np.sum([weight * offset for offset, weight in nearest], axis=0)
    is_own = any(dark.iso == capture.iso for dark in darks)
    return BlackOffset(value, "dark frames" if is_own else "dark frames of other ISOs")
