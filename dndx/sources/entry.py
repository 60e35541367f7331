"""A file that a source lists, and what a decoder makes of it."""

from dataclasses import dataclass, field
from typing import Any

from dndx.errors import DndxError
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array
from dndx.sources.urls import File

MAX_PIXELS = 500_000_000  # three times the largest sensor on sale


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
        return str(self.overrides.get("name", self.file.stem))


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


def split(mosaic: Array, cfa: ColourFilter) -> tuple[Array, list[int]]:
    """A copy of the mosaic as planes, and the rows and columns that did not fill a period."""
    if min(n // p for n, p in zip(mosaic.shape, cfa.period, strict=True)) < 2:
        raise FrameError(f"has only {mosaic.shape[1]} x {mosaic.shape[0]} pixels.")
    return cfa.split(mosaic), [n % p for n, p in zip(mosaic.shape, cfa.period, strict=True)]
