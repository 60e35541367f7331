"""Stored captures as frames of intensities, as shot or less their dark patterns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dndx.capture import Capture
from dndx.graphs.frames import DirectFrame
from dndx.kernels.geometry import Box, blank, chunk_shape
from dndx.kernels.types import Array
from dndx.store.arrays import StoredArray
from dndx.store.chunk_cache import ChunkCache
from dndx.store.pairs import StoredPair
from dndx.store.store import Store


def pair_frame(store: Store, pair: StoredPair, capture: Capture) -> "CaptureFrame | LessDarks":
    """The noisy frame or a reference as the pair's truth was made from it."""
    return less_darks(store, capture, pair.entry.record["parameters"])


def less_darks(
    store: Store, capture: Capture, parameters: Mapping[str, Any], cache: ChunkCache | None = None
) -> "CaptureFrame | LessDarks":
    """A pair's `parameters` name the groups and weights of the patterns, by the capture's group."""
    patterns = parameters.get("darks", {}).get(capture.group)
    frame = CaptureFrame(store, capture, cache)
    return LessDarks(store, capture, frame, patterns) if patterns else frame


class CaptureFrame(DirectFrame):
    """The intensities of a stored capture, as a `Frame`: tasks read just the chunks they need."""

    def __init__(self, store: Store, capture: Capture, cache: ChunkCache | None = None) -> None:
        self.shape, self._cache = capture.shape, cache
        self._chunk = chunk_shape(capture.colour_filter.period)
        self._counts = StoredArray(
            store.files, f"{capture.group}/counts", capture.label, self.shape
        )
        self._black = np.array(capture.black_level, np.float32)[:, None, None]
        self._scale = capture.scale[:, None, None]

    def read(self, box: Box) -> Array:
        out = blank(self.shape[:1], box, box.overlap(Box.whole(self.shape)))
        if self._cache is None:
            self._counts.read_into(out, box)
        else:
            self._cache.read_into(out, box, self._counts, self._chunk)
        out -= self._black
        out *= self._scale
        return out


class LessDarks(DirectFrame):
    """A capture less a weighted sum of dark patterns. What was clipped stays at its clip level."""

    def __init__(
        self,
        store: Store,
        capture: Capture,
        frame: CaptureFrame,
        patterns: Sequence[tuple[str, float]],
    ) -> None:
        self.shape, self._frame, self._clip = capture.shape, frame, capture.clip
        self._patterns = [
            (
                StoredArray(store.files, f"{group}/dark_pattern", capture.label, capture.shape),
                np.float32(weight),
            )
            for group, weight in patterns
        ]

    def read(self, box: Box) -> Array:
        values = self._frame.read(box)
        low, high = self._clip.T[..., None, None]
        pattern = sum(weight * stored.read(box) for stored, weight in self._patterns)
        inside = (values > low) & (values < high)
        return np.where(inside, np.clip(values - pattern, low, high), values)
