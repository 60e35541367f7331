"""Stored captures as frames of intensities, as shot or less their dark patterns and black."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from dndx.capture import Capture
from dndx.graphs.frames import DirectFrame
from dndx.kernels.geometry import Box, blank
from dndx.kernels.types import Array
from dndx.store.arrays import StoredArray
from dndx.store.pairs import StoredPair
from dndx.store.store import Store
from dndx.truth.records import PairParameters

_STRIP = 150_000  # pixels


def pair_frame(store: Store, pair: StoredPair, capture: Capture) -> "CaptureFrame":
    """The noisy frame or a reference as the pair's truth was made from it."""
    return corrected_frame(store, capture, pair.parameters)


def corrected_frame(store: Store, capture: Capture, used: PairParameters) -> "CaptureFrame":
    darks, black = used.darks.get(capture.group, ()), used.subtracted_black.get(capture.group)
    return CaptureFrame(store, capture, darks, black)


class CaptureFrame(DirectFrame):
    """The intensities of a stored capture, of which a task reads just the chunks that it needs.

    `darks` are the groups and weights of dark patterns to take off, and `black` is an offset for
    each channel that comes off as well. That moves the clip levels, which `clip` has.
    """

    def __init__(
        self,
        store: Store,
        capture: Capture,
        darks: Sequence[tuple[str, float]] = (),
        black: Array | None = None,
    ) -> None:
        def stored(path: str) -> StoredArray:
            return StoredArray(store.files, path, capture.label, capture.shape)

        self.shape, self._clip = capture.shape, capture.clip
        self._stored = stored(f"{capture.group}/counts")
        self._counts: Array | None = None
        self._black = np.array(capture.black_level, np.float32)[:, None, None]
        self._scale = capture.scale[:, None, None]
        self._darks = [
            (stored(f"{g}/dark_pattern"), np.float32(weight)) for g, weight in darks if weight
        ]
        self._offset = None if black is None else black.astype(np.float32)[:, None]
        self.clip = self._clip if self._offset is None else self._clip - self._offset

    def in_memory(self) -> Self:
        """The same frame with all its counts read, for the passes over a pair to share."""
        frame = copy.copy(self)
        frame._counts = self._stored.read(Box.whole(self.shape))
        return frame

    def __sizeof__(self) -> int:
        """What dask counts."""
        return 0 if self._counts is None else self._counts.nbytes

    def as_shot(self, box: Box) -> Array:
        whole = Box.whole(self.shape)
        inside = box.overlap(whole)
        out = blank(self.shape[:1], box, inside)
        if self._counts is None:
            self._stored.read_into(out, box)
        if inside.is_empty:
            return out
        # A strip stays in the cache from one step to the next.
        for (strip,) in inside.tiles(max(_STRIP // out[:, 0].size, 1), box.shape[1]):
            if self._counts is not None:
                out[strip.within(box)] = self._counts[strip.within(whole)]
            rows = out[:, strip.top - box.top : strip.bottom - box.top]
            rows -= self._black
            rows *= self._scale
        return out

    def less_darks(self, values: Array, box: Box) -> Array:
        """Of `values` as shot. What was clipped stays at its clip level."""
        if self._darks:
            low, high = self._clip.T[..., None, None]
            pattern = sum(weight * stored.read(box) for stored, weight in self._darks)
            inside = (values > low) & (values < high)
            values = np.where(inside, np.clip(values - pattern, low, high), values)
        return values if self._offset is None else values - self._offset[..., None]

    def read(self, box: Box) -> Array:
        return self.less_darks(self.as_shot(box), box)
