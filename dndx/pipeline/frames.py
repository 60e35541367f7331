"""Stored captures as the frames that the stages work on."""

import copy
import math
import sys
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from dndx.capture import Capture
from dndx.graphs.frames import DirectFrame, Frame, ResidentFrame
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import task
from dndx.kernels.cfa import plane_positions
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.store.arrays import StoredArray
from dndx.store.frames import CaptureFrame, corrected_frame
from dndx.store.masks import MaskFrame
from dndx.store.results import Result
from dndx.store.store import Store
from dndx.truth.records import PairParameters

# As counts of 16 bits, these take 250 MB. Of further frames, each task reads its own part.
_RESIDENT_PIXELS = 125_000_000
_RESIDENT_FRAMES = 16  # so that a long burst takes no more than a short one


def frame_pair(store: Store, reference: Capture, noisy: Capture) -> FramePair:
    """As they were shot, for stages that read only a sample."""
    frames = lit_frame(store, reference), lit_frame(store, noisy)
    return FramePair(*frames, noisy.colour_filter, reference.clip, noisy.clip)


def lit_frame(store: Store, capture: Capture) -> Frame:
    """The capture, with a covered border as if it were outside the frame."""
    return _CorrectedFrame(store, capture, parameters=None)


def seen_frame(store: Store, capture: Capture, parameters: PairParameters) -> "_CorrectedFrame":
    """The capture as `open_pairs` shows it, but with NaN at known defects."""
    return _CorrectedFrame(store, capture, parameters)


def corrected_pairs(
    store: Store,
    references: Sequence[Capture],
    noisy: Capture,
    mask: Result | None,
    parameters: PairParameters,
) -> list[FramePair]:
    """Each reference with the noisy frame, as the truth is made of them. One task reads them.

    They are less their dark patterns, with NaN at known defects, and the noisy one is counted from
    its true black. `mask` is the noisy frame's, from `mask_entries`.
    """
    black = np.zeros((noisy.shape[0], 1), np.float32)
    black[:, 0] = parameters.black_offset
    stored = [_CorrectedFrame(store, noisy, parameters, black)]
    stored += [_CorrectedFrame(store, reference, parameters) for reference in references]
    resident = stored[: min(_RESIDENT_PIXELS // math.prod(noisy.shape), _RESIDENT_FRAMES)]
    read = task("read", _in_memory, resident)
    frames: list[Frame] = [ResidentFrame(noisy.shape, read, i) for i in range(len(resident))]
    frames += stored[len(resident) :]
    seen, *others = frames
    marks = MaskFrame(mask, noisy.shape) if mask else None
    return [
        FramePair(frame, seen, noisy.colour_filter, own.clip, stored[0].clip, mask=marks)
        for frame, own in zip(others, stored[1:], strict=True)
    ]


class _CorrectedFrame(DirectFrame):
    def __init__(
        self,
        store: Store,
        capture: Capture,
        parameters: PairParameters | None,
        black: Array | None = None,
    ) -> None:
        self.shape, self._lit, self._cfa = capture.shape, capture.active_area, capture.colour_filter
        self._frame = (
            corrected_frame(store, capture, parameters)
            if parameters
            else CaptureFrame(store, capture)
        )
        self.clip = self._frame.clip if black is None else self._frame.clip - black
        self._black = black[..., None] if black is not None and black.any() else None
        self._marked = self._defects = None
        if parameters:
            if capture.details.bad_pixels is not None:
                self._marked = capture
            if (defects := parameters.defects) and capture.role != "truth":
                self._defects = StoredArray(store.files, f"{defects.group}/defects", capture.label)

    def in_memory(self) -> Self:
        frame = copy.copy(self)
        frame._frame = self._frame.in_memory()
        return frame

    def __sizeof__(self) -> int:
        return sys.getsizeof(self._frame)

    def read(self, box: Box) -> Array:
        as_shot = self._frame.as_shot(box)
        values = self._frame.less_darks(as_shot, box)
        if self._marked:
            values[self._marked.bad_pixel_mask(box, as_shot)] = np.nan
        if self._defects:
            channel, y, x = self._defect_sites - np.array([[0], [box.top], [box.left]])
            inside = (y >= 0) & (y < box.shape[0]) & (x >= 0) & (x < box.shape[1])
            values[channel[inside], y[inside], x[inside]] = np.nan
        if self._black is not None:
            values -= self._black
        if self._lit != Box.whole(self.shape):
            is_covered = np.ones(box.shape, bool)
            is_covered[box.overlap(self._lit).within(box)] = False
            values[:, is_covered] = np.nan
        return values

    @cached_property
    def _defect_sites(self) -> Array:
        assert self._defects
        return plane_positions(self._defects.read_small(), self._cfa).T


def _in_memory(frames: list[_CorrectedFrame]) -> list[_CorrectedFrame]:
    return [frame.in_memory() for frame in frames]
