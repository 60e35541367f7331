"""Dark patterns in the store, and the frames of a pair with them taken off."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dndx.capture import Capture
from dndx.graphs.frames import DirectFrame
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box
from dndx.store.arrays import StoredArray
from dndx.store.captures import CaptureFrame
from dndx.store.chunk_cache import ChunkCache
from dndx.store.pairs import StoredPair
from dndx.store.results import Result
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


def patterns_in_use(pairs: Iterable[Result]) -> set[str]:
    """The groups of the patterns that these pairs have taken off."""
    darks = (pair.record["parameters"].get("darks", {}) for pair in pairs)
    return {group for each in darks for patterns in each.values() for group, _ in patterns}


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
