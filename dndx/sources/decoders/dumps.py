"""Frames without a header: rows of pixels, perhaps padded, perhaps packed as MIPI CSI-2 does."""

import math
from typing import IO, Any

import numpy as np

from dndx.kernels.types import Array
from dndx.sources.entry import FrameError, check_size

MIPI_BITS = {"raw10": 10, "raw12": 12, "raw14": 14}  # the packed pixel types
_ROW_ALIGNMENTS = (1, 8, 16, 32)  # a Raspberry Pi also pads the number of rows


def read_dump(file: IO[bytes], overrides: dict[str, Any]) -> Array:
    """The frame that `width`, `height`, `dtype`, `offset`, `stride` and `stack_index` describe."""
    if missing := [name for name in ("width", "height", "dtype") if name not in overrides]:
        raise FrameError(
            f"has no header that dndx knows. If it is a bare dump of pixels, state its "
            f"{', '.join(missing)} in a catalog or with the options of those names."
        )
    height, width, dtype = overrides["height"], overrides["width"], overrides["dtype"]
    check_size(height, width)
    pixels, group_bytes = _group(dtype)
    row, offset = math.ceil(width / pixels) * group_bytes, overrides.get("offset", 0)
    stride, size = overrides.get("stride", row), file.seek(0, 2)
    if stride < row:
        raise FrameError(f"has a stride of {stride} bytes, but a row of its pixels takes {row}.")
    sizes = {height * stride, (height - 1) * stride + row}
    if "stride" in overrides:
        sizes |= {(height + -height % n) * stride for n in _ROW_ALIGNMENTS}
    frames, rest = divmod(size - offset, height * stride)
    index = overrides.get("stack_index")
    if not (size - offset in sizes and not index) and (index is None or rest or index >= frames):
        raise FrameError(_size_fault(size, offset, stride, overrides))
    file.seek(offset + (index or 0) * height * stride)
    content = file.read(height * stride).ljust(height * stride)
    rows = np.frombuffer(content, np.uint8).reshape(height, stride)[:, :row]
    if dtype in MIPI_BITS:
        return _unpacked(rows, dtype)[:, :width]
    return np.ascontiguousarray(rows).view(np.dtype(str(dtype)))


def _size_fault(size: int, offset: int, stride: int, overrides: dict[str, Any]) -> str:
    height, width, dtype = overrides["height"], overrides["width"], overrides["dtype"]
    name = dtype if dtype in MIPI_BITS else np.dtype(dtype).name
    found, rest = divmod(size - offset, height)
    may_be_padded = not rest and found > stride
    hint = f" If its rows are padded, state the stride {found}." if may_be_padded else ""
    if size > offset and not (size - offset) % (height * stride):
        hint += f" If it holds {found // stride} frames, list each with its stack_index."
    return (
        f"has {size} bytes, but {width} x {height} pixels of {name} take "
        f"{offset + height * stride}. Check width, height and dtype, and give the bytes of any "
        f"header as offset.{hint}"
    )


def width_of(row_bytes: int, dtype: str) -> int:
    """The pixels that fit in a row."""
    pixels, size = _group(dtype)
    return row_bytes // size * pixels


def _group(dtype: str) -> tuple[int, int]:
    """The fewest pixels that fill whole bytes, and those bytes."""
    bits = MIPI_BITS.get(dtype) or 8 * np.dtype(dtype).itemsize
    total = math.lcm(bits, 8)
    return total // bits, total // 8


def _unpacked(rows: Array, dtype: str) -> Array:
    """A group has each pixel's high byte, then all their low bits, the first pixel's lowest."""
    (pixels, size), low_bits = _group(dtype), MIPI_BITS[dtype] - 8
    groups = rows.reshape(len(rows), -1, size)
    low = sum(groups[..., n].astype(np.uint32) << 8 * (n - pixels) for n in range(pixels, size))
    counts = groups[..., :pixels].astype(np.uint16) << low_bits
    for n in range(pixels):
        counts[..., n] |= np.asarray(low >> n * low_bits & 2**low_bits - 1, np.uint16)
    return counts.reshape(len(rows), -1)
