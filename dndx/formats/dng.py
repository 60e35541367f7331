"""A writer of uncompressed DNG files.

The directories are packed here because tifffile writes no Exif directory, and LibRaw looks for the
ISO nowhere else.
"""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dndx.errors import UsageError
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array

TagType = Literal["byte", "ascii", "short", "long", "rational", "undefined", "srational", "double"]
Directory = dict[int, tuple[TagType, Any]]

# TIFF's number for each type, and the NumPy type of its parts.
_TYPES: dict[TagType, tuple[int, str]] = {
    "byte": (1, "u1"),
    "ascii": (2, "u1"),
    "short": (3, "<u2"),
    "long": (4, "<u4"),
    "rational": (5, "<u4"),
    "undefined": (7, "u1"),
    "srational": (10, "<i4"),
    "double": (12, "<f8"),
}
_TIFF_COLOURS = "RGBCMYWE"  # emerald has no code of its own, so it takes the first free one
_STRIP_OFFSETS, _EXIF_DIRECTORY = 273, 34665
_HEADER_SIZE = 8
_D65 = 21

# An invented sensor, whose colours overlap about as much as real ones do.
XYZ_TO_CAMERA = ((0.80, -0.20, -0.08), (-0.48, 1.26, 0.24), (-0.09, 0.17, 0.64))


@dataclass(frozen=True, kw_only=True)
class DngTags:
    """What a DNG says about its pixels. A field that is None is left out of the file.

    `cfa` and `black` start at the corner of `active_area` (top, left, bottom, right). `black` is
    one level or a 2-D pattern. `cfa=None` is for (y, x) monochrome and (y, x, 3) linear RGB.
    `noise_profile` holds (β1, β2) once, or once for each colour.
    """

    cfa: ColourFilter | str | None = "RGGB"
    black: ArrayLike | None = 512
    white: int | None = 16383
    active_area: tuple[int, int, int, int] | None = None
    linearisation: ArrayLike | None = None
    orientation: int = 1
    make: str | None = "dndx"
    model: str | None = "Simulated"
    serial: str | None = None
    iso: int | None = 100
    exposure_time: float | None = 0.01
    f_number: float | None = 8.0
    timestamp: datetime | None = None
    exif_ifd: bool = True  # False puts the exposure in the first directory, as some phones do
    xyz_to_camera: ArrayLike | None = XYZ_TO_CAMERA
    neutral: Sequence[float] | None = (0.5, 1.0, 0.65)
    noise_profile: ArrayLike | None = None
    extra: Mapping[int, tuple[TagType, Any]] = field(default_factory=dict)


def write_dng(target: str | PathLike[str] | IO[bytes], counts: Array, tags: DngTags) -> None:
    """Write sensor counts, (y, x) or (y, x, 3), to a path or to an open binary file.

    >>> import io, rawpy
    >>> file = io.BytesIO()
    >>> write_dng(file, np.full((24, 32), 600), DngTags(cfa="GRBG", iso=800))
    >>> raw = rawpy.imread(io.BytesIO(file.getvalue()))
    >>> raw.raw_image.shape, raw.other.iso_speed
    ((24, 32), 800.0)
    """
    pixels = _as_uint16(counts)
    first = _layout(pixels, tags) | _levels(pixels, tags) | _colour(pixels, tags) | _identity(tags)
    exposure = _exposure(tags)
    first |= {_EXIF_DIRECTORY: ("long", 0)} if tags.exif_ifd and exposure else exposure
    first |= tags.extra
    # A directory's size does not depend on the offsets in it, so a dry run finds them.
    exif_at = _HEADER_SIZE + len(_pack(first, 0))
    exif = b""
    if _EXIF_DIRECTORY in first:
        first[_EXIF_DIRECTORY], exif = ("long", exif_at), _pack(exposure, exif_at)
    first[_STRIP_OFFSETS] = ("long", exif_at + len(exif))
    head = struct.pack("<2sHI", b"II", 42, _HEADER_SIZE) + _pack(first, _HEADER_SIZE) + exif
    if isinstance(target, str | PathLike):
        with Path(target).open("wb") as file:
            file.writelines([head, pixels.data])
    else:
        target.write(head + pixels.tobytes())


def _as_uint16(counts: Array) -> Array:
    if counts.ndim not in (2, 3) or counts.shape[2:] not in ((), (3,)) or not counts.size:
        raise UsageError(f"A DNG holds (y, x) or (y, x, 3) counts, not the shape {counts.shape}.")
    if counts.dtype.kind not in "iu" or counts.min() < 0 or counts.max() > 65535:
        raise UsageError(
            f"A DNG holds integers from 0 to 65535, not {counts.dtype} from {counts.min()} to "
            f"{counts.max()}. Round and clip them first."
        )
    return np.ascontiguousarray(counts, "<u2")


def _mosaic(pixels: Array, tags: DngTags) -> ColourFilter | None:
    cfa = ColourFilter.parse(tags.cfa) if isinstance(tags.cfa, str) else tags.cfa
    return None if pixels.ndim == 3 or str(cfa) == "mono" else cfa


def _layout(pixels: Array, tags: DngTags) -> Directory:
    samples = pixels[0, 0].size
    cfa = _mosaic(pixels, tags)
    directory: Directory = {
        254: ("long", 0),  # NewSubfileType: the main picture
        256: ("long", pixels.shape[1]),
        257: ("long", pixels.shape[0]),
        258: ("short", [16] * samples),  # BitsPerSample
        259: ("short", 1),  # Compression: none
        262: ("short", 32803 if cfa else 34892),  # PhotometricInterpretation: CFA or LinearRaw
        _STRIP_OFFSETS: ("long", 0),
        274: ("short", tags.orientation),
        277: ("short", samples),
        278: ("long", pixels.shape[0]),  # RowsPerStrip
        279: ("long", pixels.nbytes),  # StripByteCounts
        284: ("short", 1),  # PlanarConfiguration: interleaved
        50706: ("byte", (1, 4, 0, 0)),  # DNGVersion
        50707: ("byte", (1, 1, 0, 0)),  # DNGBackwardVersion
    }
    if cfa:
        directory[33421] = ("short", cfa.period)  # CFARepeatPatternDim
        directory[33422] = ("byte", [_TIFF_COLOURS.index(c) for c in "".join(cfa.rows)])
        directory[50710] = ("byte", [_TIFF_COLOURS.index(c) for c in dict.fromkeys(cfa.colours)])
    return directory | _present({50829: ("long", tags.active_area)})


def _levels(pixels: Array, tags: DngTags) -> Directory:
    samples = pixels[0, 0].size
    directory = _present(
        {50712: ("short", tags.linearisation), 51041: ("double", tags.noise_profile)}
    )
    if tags.white is not None:
        directory[50717] = ("long", [tags.white] * samples)
    if tags.black is not None:
        black = np.atleast_2d(tags.black)
        whole = np.array_equal(black, np.round(black))
        directory[50713] = ("short", black.shape)  # BlackLevelRepeatDim
        directory[50714] = ("long" if whole else "rational", np.repeat(black, samples))
    return directory


def _colour(pixels: Array, tags: DngTags) -> Directory:
    if pixels.ndim == 2 and not _mosaic(pixels, tags):
        return {}
    illuminant = None if tags.xyz_to_camera is None else _D65
    return _present(
        {
            50721: ("srational", tags.xyz_to_camera),  # ColorMatrix1
            50728: ("rational", tags.neutral),  # AsShotNeutral
            50778: ("short", illuminant),  # CalibrationIlluminant1
        }
    )


def _identity(tags: DngTags) -> Directory:
    return _present(
        {
            271: ("ascii", tags.make),
            272: ("ascii", tags.model),
            50708: ("ascii", " ".join(filter(None, (tags.make, tags.model))) or None),
            50735: ("ascii", tags.serial),
        }
    )


def _exposure(tags: DngTags) -> Directory:
    """The ISO field has 16 bits; a higher ISO goes into RecommendedExposureIndex."""
    time = tags.timestamp and f"{tags.timestamp:%Y:%m:%d %H:%M:%S}"
    directory = _present(
        {
            33434: ("rational", tags.exposure_time),
            33437: ("rational", tags.f_number),
            34855: ("short", tags.iso and min(tags.iso, 65535)),
            36867: ("ascii", time),  # DateTimeOriginal
        }
    )
    if tags.iso and tags.iso > 65535:
        directory |= {34864: ("short", 2), 34866: ("long", tags.iso)}
    return directory


def _present(directory: Directory) -> Directory:
    return {code: entry for code, entry in directory.items() if entry[1] is not None}


def _pack(directory: Directory, offset: int) -> bytes:
    """A TIFF directory that starts at `offset`, followed by the values too long for an entry."""
    entries, values = b"", b""
    values_at = offset + 2 + 12 * len(directory) + 4
    for code, (kind, value) in sorted(directory.items()):
        count, data = _encode(kind, value)
        if len(data) > 4:
            pointer = struct.pack("<I", values_at + len(values))
            values += data + b"\0" * (len(data) % 2)
            data = pointer
        entries += struct.pack("<HHI4s", code, _TYPES[kind][0], count, data)
    return struct.pack("<H", len(directory)) + entries + bytes(4) + values


def _encode(kind: TagType, value: Any) -> tuple[int, bytes]:
    if isinstance(value, str):
        value = value.encode() + b"\0"
    if isinstance(value, bytes):
        return len(value), value
    numbers = np.ravel(value)
    parts: Any = [_ratio(float(n)) for n in numbers] if kind.endswith("rational") else numbers
    return len(numbers), np.asarray(parts).astype(_TYPES[kind][1]).tobytes()


def _ratio(number: float) -> tuple[int, int]:
    largest = min(10**6, (2**31 - 1) // (int(abs(number)) + 1))
    return Fraction(number).limit_denominator(largest).as_integer_ratio()
