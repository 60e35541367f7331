"""Stored captures as the frames that the stages work on."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dndx.calibration.kernels.defects import plane_positions
from dndx.capture import Capture
from dndx.graphs.frames import DirectFrame, Frame
from dndx.graphs.reductions import FramePair
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.store.arrays import StoredArray
from dndx.store.chunk_cache import ChunkCache
from dndx.store.frames import less_darks
from dndx.store.masks import MaskFrame
from dndx.store.results import Result
from dndx.store.store import Store


def frame_pair(
    store: Store,
    reference: Capture,
    noisy: Capture,
    mask: Result | None = None,
    parameters: Mapping[str, Any] | None = None,
    cache: ChunkCache | None = None,
) -> FramePair:
    """Not aligned yet. `mask` is the noisy frame's, from `mask_entries`.

    With a pair's `parameters` the frames are those of which the truth is made: less their dark
    patterns, with NaN at known defects, and the noisy one counted from its true black.
    """
    black = np.zeros((noisy.shape[0], 1), np.float32)
    black[:, 0] = (parameters or {}).get("black_offset", 0)
    return FramePair(
        _Prepared(store, reference, parameters, None, cache),
        _Prepared(store, noisy, parameters, black, cache),
        noisy.colour_filter,
        reference.clip,
        noisy.clip - black,
        mask=MaskFrame(mask, noisy.shape) if mask else None,
    )


def lit_frame(store: Store, capture: Capture) -> Frame:
    """The capture, with a covered border as if it were outside the frame."""
    return _Prepared(store, capture, parameters=None, black=None, cache=None)


class _Prepared(DirectFrame):
    def __init__(
        self,
        store: Store,
        capture: Capture,
        parameters: Mapping[str, Any] | None,
        black: Array | None,
        cache: ChunkCache | None,
    ) -> None:
        self.shape, self._lit, self._cfa = capture.shape, capture.lit, capture.colour_filter
        self._frame = less_darks(store, capture, parameters or {}, cache)
        self._black = black[..., None] if black is not None and black.any() else None
        self._marked = self._defects = None
        if parameters and capture.role != "truth":
            if "bad_pixels" in capture.details:
                self._marked = capture, less_darks(store, capture, {}, cache)
            if defects := parameters.get("defects"):
                self._defects = StoredArray(
                    store.files, f"{defects['group']}/defects", capture.label
                )

    def read(self, box: Box) -> Array:
        values = self._frame.read(box)
        if self._marked:
            capture, as_shot = self._marked
            is_as_shot = type(self._frame) is type(as_shot)
            values[capture.bad_pixel_mask(box, values if is_as_shot else as_shot.read(box))] = (
                np.nan
            )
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
