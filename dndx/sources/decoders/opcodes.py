"""A DNG's opcodes: steps that it asks of a raw converter. None is applied to the counts."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dndx.kernels.types import Array
from dndx.sources.decoders.tiff import bad_tag
from dndx.sources.entry import FrameError

_NAMES = (
    *("WarpRectilinear", "WarpFisheye", "FixVignetteRadial", "FixBadPixelsConstant"),
    *("FixBadPixelsList", "TrimBounds", "MapTable", "MapPolynomial", "GainMap", "DeltaPerRow"),
    *("DeltaPerColumn", "ScalePerRow", "ScalePerColumn", "WarpRectilinear2"),
)
# Corrections of the lens. Without them a count still means what the sensor measured.
_SHADING = ("GainMap", "FixVignetteRadial")
_WARPS = ("WarpRectilinear", "WarpFisheye", "WarpRectilinear2")
_OPTIONAL = 1  # a bit of an opcode's flags
_HEADER = struct.Struct(">4I")  # id, DNG version, flags, bytes of parameters
# The lists act on the stored samples, on the linear active area, and on the demosaiced image.
_STORED, _LINEAR, _DEMOSAICED = 1, 2, 3


@dataclass
class Opcodes:
    """What dndx takes from the three lists."""

    bad_sample: int | None = None  # the stored value that marks a bad pixel
    # Arrays of (top, left, bottom, right) in the full frame, ends excluded.
    bad_boxes: list[Array] = field(default_factory=list)
    shading: dict[str, bool] = field(default_factory=dict)  # by name: whether it is required


def read_opcodes(page: Any, active_corner: tuple[int, int]) -> Opcodes:
    """Refuses a file whose counts are right only after a required opcode."""
    found = Opcodes()
    for stage in (_STORED, _LINEAR, _DEMOSAICED):
        tag = f"OpcodeList{stage}"
        try:
            for name, is_required, parameters in _listed(page.tags.valueof(tag, b"")):
                if name == "FixBadPixelsConstant" and stage == _STORED:
                    (found.bad_sample,) = struct.unpack_from(">I", parameters)
                elif name == "FixBadPixelsList":
                    corner = (0, 0) if stage == _STORED else active_corner
                    found.bad_boxes.append(_bad_boxes(parameters) + np.tile(corner, 2))
                elif name in _SHADING:
                    found.shading[name] = is_required or found.shading.get(name, False)
                elif name in _WARPS or (name == "TrimBounds" and stage == _DEMOSAICED):
                    continue
                elif is_required:
                    raise FrameError(
                        f"requires the opcode {name} of its {tag}, which changes what a count "
                        "means and which dndx does not apply. Use the camera's own file."
                    )
        except (struct.error, ValueError, TypeError):
            raise bad_tag(tag) from None
    return found


def _listed(content: bytes) -> Iterator[tuple[str, bool, bytes]]:
    position = 4
    for _ in range(int.from_bytes(content[:position], "big")):
        number, _, flags, size = _HEADER.unpack_from(content, position)
        position += _HEADER.size + size
        name = _NAMES[number - 1] if 0 < number <= len(_NAMES) else f"number {number}"
        yield name, not flags & _OPTIONAL, content[position - size : position]


def _bad_boxes(parameters: bytes) -> Array:
    _, points, rectangles = struct.unpack_from(">3I", parameters)
    numbers = np.frombuffer(parameters, ">i4", 2 * points + 4 * rectangles, offset=12).astype(int)
    corners = numbers[: 2 * points].reshape(-1, 2)
    return np.vstack([np.hstack([corners, corners + 1]), numbers[2 * points :].reshape(-1, 4)])
