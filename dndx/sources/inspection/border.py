"""Pixels that see no light: rows and columns inside a file's picture, and its margins."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.sources.entry import Decoded


@dataclass(frozen=True)
class BorderSettings:
    """When lines of pixels are taken to be covered. Levels are intensities."""

    # Set by hand, on no recorded data:
    widest: int = 256  # sensor pixels; the widest known border is a quarter of this
    black: float = 0.0015  # a line below this may be covered,
    step: float = 6  # if the picture beside it is this many times as bright,
    least_step: float = 0.002  # and this much more
    half_covered: float = 0.8  # of the next line's level
    stretches: int = 8  # parts of a line, which must agree
    evenness: float = 7  # within this many standard errors,
    least_unevenness: float = 2e-4  # and this much more
    near_black: float = 0.01  # a margin within this may be a covered one
    fewest_covered: int = 64  # pixels a channel, for a level worth keeping


BORDER = BorderSettings()


def covered_border(planes: Array, cfa: ColourFilter, black: Array, white: float) -> list[int]:
    """How many sensor pixels are covered at the top, bottom, left and right."""
    border = []
    for lines, period in zip((planes, planes.swapaxes(1, 2)), cfa.period, strict=True):
        depth = min(BORDER.widest // period, lines.shape[1] // 3) + 2
        step = max(lines.shape[2] // 256, 1)
        for edge in (lines[:, :depth, ::step], lines[:, : -depth - 1 : -1, ::step]):
            intensity = (edge.mean(axis=0) - black.mean()) / (white - black.mean())
            border.append(_dark_run(intensity) * period)
    return border


def _dark_run(lines: Array) -> int:
    """The length of a run at black that ends in a step; vignetting and shadows fade instead."""
    profile = lines.mean(axis=1)
    so_far = np.maximum.accumulate(profile.clip(0))[:-2]
    is_step = profile[2:] > BORDER.step * so_far + BORDER.least_step
    steps = np.flatnonzero((so_far < BORDER.black) & is_step)
    if not steps.size or not _is_even(lines[: steps[-1] + 1]):
        return 0
    last = int(steps[-1]) + 1
    return last + 1 if profile[last] < BORDER.half_covered * profile[last + 1] else last


def _is_even(run: Array) -> bool:
    """The darkest patches of a chart are as dark, but differ from each other."""
    stretches = np.array_split(run, min(BORDER.stretches, run.shape[1]), axis=1)
    error = run.std() / stretches[-1].size ** 0.5
    spread = np.ptp([stretch.mean() for stretch in stretches])
    return bool(spread <= BORDER.evenness * error + BORDER.least_unevenness)


def covered_level(
    frame: Array, visible: Box, decoded: Decoded, masked_areas: Sequence[Box] = ()
) -> list[float] | None:
    """The mean count of each channel's covered pixels outside the visible area, if there are any.

    Margins may also hold lit pixels or padding, so one counts only if it is noisy, even and dark.
    """
    black, white = np.mean(decoded.tags.get("black_level", 0)), decoded.tags["white_level"]
    rows, columns = decoded.cfa.period
    covered = []
    for box in masked_areas or _margins(frame.shape, visible):
        top = box.top + (visible.top - box.top) % rows
        left = box.left + (visible.left - box.left) % columns
        box = Box(top, left, box.bottom, box.right)
        if box.shape[0] < rows or box.shape[1] < columns:
            continue
        planes = decoded.cfa.split(frame[box.within(Box.whole(frame.shape))]).astype(np.float32)
        if (
            planes[0].size < BORDER.fewest_covered
            or not np.isfinite(planes).all()
            or white <= black
        ):
            continue
        along = planes if planes.shape[2] > planes.shape[1] else planes.swapaxes(1, 2)
        intensity = (along.mean(axis=0) - black) / (white - black)
        is_dark = bool(masked_areas) or abs(intensity.mean()) < BORDER.near_black
        if is_dark and np.ptp(planes, axis=(1, 2)).all() and _is_even(intensity):
            covered.append(planes.reshape(len(planes), -1))
    if not covered:
        return None
    counts = np.hstack(covered)
    # Without the extremes, which hot pixels make; a median would be a whole count.
    low, high = np.quantile(counts, [0.005, 0.995], axis=1, keepdims=True)
    return [round(float(level), 3) for level in counts.clip(low, high).mean(axis=1)]


def _margins(shape: tuple[int, ...], visible: Box) -> list[Box]:
    """The middle half of each margin, away from leaking light and from padding."""
    top, left, bottom, right = visible

    def middle(start: int, end: int) -> tuple[int, int]:
        return start + (end - start) // 4, end - (end - start) // 4

    rows, columns = (
        (middle(0, top), middle(bottom, shape[0])),
        (middle(0, left), middle(right, shape[1])),
    )
    return [Box(a, left, b, right) for a, b in rows] + [Box(top, a, bottom, b) for a, b in columns]
