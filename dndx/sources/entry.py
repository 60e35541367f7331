"""A file that a source lists, and what a decoder makes of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dndx.errors import DndxError
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array
from dndx.sources.recent import recent
from dndx.sources.urls import File

MAX_PIXELS = 500_000_000  # three times the largest sensor on sale
MAX_FRAMES = 10_000  # in one file

DEMOSAICED = (
    "is demosaiced: it has three colours at every pixel, and interpolation has mixed the noise of "
    "neighbours, so it can be neither calibrated nor scored. Use the camera's own raw file."
)


@dataclass(frozen=True)
class SourceFrame:
    """One frame to ingest. Without a `scene` it is grouped with its neighbours."""

    file: File
    scene: str | None = None
    overrides: dict[str, Any] = field(default_factory=dict)  # win over the file's own tags
    details: dict[str, Any] = field(default_factory=dict)  # goes into the capture as it is
    defaults: dict[str, Any] = field(default_factory=dict)  # where the file has no such tag
    is_grouped: bool = False  # its scene was found, not given

    @property
    def name(self) -> str:
        index = self.overrides.get("stack_index")
        own = self.file.stem if index is None else f"{self.file.stem}-{index:03d}"
        return str(self.overrides.get("name", own))

    @property
    def is_whole_file(self) -> bool:
        """If so, a stack that was cut off is refused. Its sound frames can still be chosen."""
        return "stack_index" not in self.overrides

    def once(self, what: str, read: Callable[[], Any]) -> Any:
        """What `read` gives, read once for all the frames of a stack."""
        return read() if self.is_whole_file else recent((self.file, what), read)

    @property
    def label(self) -> str:
        return f"{self.scene}/{self.name}" if self.scene else self.name


@dataclass
class Decoded:
    """Counts (channel, y, x), and the fields of a capture that the file itself gives."""

    planes: Array
    cfa: ColourFilter
    tags: dict[str, Any]
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # Black level by position, less each channel's mean, where one level a channel will not do.
    black_pattern: Array | None = None


class FrameError(DndxError):
    """What is wrong with a frame, worded to follow the file's name."""


@contextmanager
def wording_damage(kind: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file. They become a `FrameError`."""
    try:
        yield
    except (DndxError, MemoryError):
        raise
    except Exception as error:
        raise FrameError(f"is truncated, damaged or no {kind} file: {error}") from error


def chosen_frame(index: int | None, count: int) -> int:
    """Which of a file's `count` frames to read, given the stated `stack_index`."""
    if count > MAX_FRAMES:
        raise FrameError(f"holds more than the limit of {MAX_FRAMES} frames. Split it.")
    if index is None and count > 1:
        raise FrameError(f"holds {count} frames. Choose one with stack_index, from 0.")
    if (index or 0) >= count:
        raise FrameError(f"has no frame with stack_index {index or 0}: it holds {count}.")
    return index or 0


def check_size(height: int, width: int, most_pixels: float = MAX_PIXELS) -> None:
    """Refuse a header's claim before anything of that size is allocated."""
    if height * width > MAX_PIXELS:
        raise FrameError(
            f"claims a frame of {width} x {height} pixels, beyond the limit of "
            f"{MAX_PIXELS // 10**6} megapixels. The header is probably damaged."
        )
    if height * width > most_pixels:
        raise FrameError(
            f"holds no image data, or far too little for its {width} x {height} pixels. It is a "
            "stub or was cut short: copy it from the camera again."
        )


def check_end(size: int, claimed_end: int) -> None:
    if claimed_end > size:
        raise FrameError(
            f"is truncated: it ends at byte {size}, and its image data at byte {claimed_end}. "
            "Copy it from the camera again."
        )


def split(mosaic: Array, cfa: ColourFilter) -> tuple[Array, list[int]]:
    """A copy of the mosaic as planes, and the rows and columns that did not fill a period."""
    if min(n // p for n, p in zip(mosaic.shape, cfa.period, strict=True)) < 2:
        raise FrameError(f"has only {mosaic.shape[1]} x {mosaic.shape[0]} pixels.")
    return cfa.split(mosaic), [n % p for n, p in zip(mosaic.shape, cfa.period, strict=True)]


def as_counts(array: Array) -> Array:
    """The same values in a type that a store takes: float32, or native integers."""
    if array.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is counted later
            return array.astype(np.float32, copy=False)
    if array.dtype.itemsize > 2 and array.min() >= 0 and array.max() <= 65535:
        return array.astype(np.uint16)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
