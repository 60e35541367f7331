"""What is known about one frame, apart from its pixels. Sources make it; the store keeps it."""

import base64
import hashlib
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import google_crc32c
import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.records.captures import CaptureRecord


@dataclass(frozen=True, kw_only=True, repr=False)
class Capture(CaptureRecord):
    """Labels, levels and colour data of a frame. Levels are in sensor counts, one per channel."""

    # Where a store keeps it, and which capture it replaces there. The store fills them in.
    group: str = field(default="", compare=False)
    slot: str = field(default="", compare=False)
    is_damaged: bool = field(default=False, compare=False)  # so ingest decodes its file again

    def __repr__(self) -> str:
        height, width = np.multiply(self.shape[1:], self.colour_filter.period)
        time = f", {self.exposure_time:.4g} s" if self.exposure_time else ""
        settings = f"{self.camera}, ISO {self.iso}{time}, {width} x {height} {self.cfa}"
        return f"<Capture {self.label}: {settings}, role {self.role}>"

    @property
    def label(self) -> str:
        """How messages name the frame."""
        return f"{self.scene}/{self.name}"

    @property
    def given_scene(self) -> str:
        """The name by which its source knows the scene."""
        return self.details.given_scene or self.scene

    @property
    def colour_filter(self) -> ColourFilter:
        return ColourFilter.parse(self.cfa)

    @property
    def scale(self) -> Array:
        """Intensity per count, for each channel."""
        return np.asarray((1 / (self.white_level - np.array(self.black_level))).astype(np.float32))

    @property
    def clip(self) -> Array:
        """Intensities (channel, low and high) at or beyond which a pixel is censored."""
        return self.normalise(np.array([self.clip_low, self.clip_high], np.float32).T)

    @property
    def active_area(self) -> Box:
        """The plane pixels that see light: all of them, unless the file has a covered border."""
        covered = np.reshape(self.details.covered or [0] * 4, (2, 2)).T  # in sensor pixels
        (top, left), (bottom, right) = (covered // self.colour_filter.period).tolist()
        return Box(top, left, self.shape[1] - bottom, self.shape[2] - right)

    def is_other_shot(self, other: "Capture") -> bool:
        """Whether the two are known to have another time and other pixels."""
        times = self.details.taken_at, other.details.taken_at
        return all(times) and times[0] != times[1] and self.digest != other.digest

    def with_details(self, **changes: Any) -> Self:
        return replace(self, details=replace(self.details, **changes))

    def normalise(self, counts: Array) -> Array:
        """Counts (channel, ...) to float32 intensities: black is 0 and white is 1."""
        along = (slice(None),) + (None,) * (counts.ndim - 1)
        black = np.array(self.black_level, np.float32)[along]
        intensity: Array = np.subtract(counts, black, dtype=np.float32)
        intensity *= self.scale[along]
        return intensity

    def bad_pixel_mask(self, box: Box, values: Array) -> Array:
        """Where the file marks bad pixels in `values`, the intensities (channel, y, x) of `box`."""
        marks = self.details.bad_pixels or {}
        mask = np.zeros(values.shape, bool)
        if "count" in marks:
            mark = np.full((len(values), 1, 1), marks["count"], np.float32)
            mask |= values == self.normalise(mark)
        if "boxes" in marks:
            cfa = self.colour_filter
            window = np.multiply(box, cfa.period * 2)
            boxes = _unpack_boxes(marks["boxes"]) - np.tile(window[:2], 2)
            mosaic = np.zeros(window[2:] - window[:2], bool)
            boxes = boxes.clip(0, mosaic.shape * 2)
            for top, left, bottom, right in boxes[(boxes[:, 2:] > boxes[:, :2]).all(axis=1)]:
                mosaic[top:bottom, left:right] = True
            mask |= cfa.split(mosaic)
        return mask


def pack_boxes(boxes: Array) -> str:
    """Rows of (top, left, bottom, right) in sensor pixels, as text of about 3 bytes for each."""
    boxes = np.unique(boxes, axis=0)
    steps = np.diff(boxes[:, :2], axis=0, prepend=0)
    columns = np.hstack([steps, boxes[:, 2:] - boxes[:, :2]]).T.astype("<i4")
    return base64.b64encode(zlib.compress(columns.tobytes())).decode()


@lru_cache(maxsize=8)  # every block of a frame asks
def _unpack_boxes(text: str) -> Array:
    columns = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i4").reshape(4, -1)
    corners = columns[:2].cumsum(axis=1)
    return np.vstack([corners, corners + columns[2:]]).T


def counts_digest(counts: Array) -> str:
    """The `digest` of counts (channel, y, x). Stores hold it, so it never changes."""
    rows = counts.reshape(-1, counts.shape[2])
    return digest_of(rows[i : i + 64].tobytes() for i in range(0, len(rows), 64))


def digest_of(pieces: Iterable[bytes]) -> str:
    """A hash of the pieces' hardware checksums, ten times as fast as a hash of them all."""
    sums = [google_crc32c.value(piece) for piece in pieces]
    return hashlib.blake2b(str(sums).encode(), digest_size=12).hexdigest()


def capture_order(capture: Capture) -> tuple[str, str, int, str, str]:
    """The key by which frames are sorted."""
    return capture.camera, capture.scene, capture.iso, capture.name, capture.digest
