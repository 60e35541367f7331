"""A writer of uncompressed DNG files. LibRaw looks for the ISO in the Exif directory alone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from dndx.errors import UsageError
from dndx.formats.tiff import EXIF, HEADER, Directory, TagType, pack_directory
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.srgb import SRGB_TO_XYZ
from dndx.kernels.types import Array

COLOUR_CODES = "RGBCMYWE"  # emerald has no code of its own, so it takes the first free one
UNCALIBRATED = "Uncalibrated (dndx)"  # the ProfileName beside a colour matrix that only stands in
DENOISED_BY = "dndx denoise"  # how the Software of a denoised file starts

_STRIP_OFFSETS = 273
_UNKNOWN_LIGHT, _D65 = 0, 21
# What each colour of filter would pass of sRGB's primaries, if it were ideal.
_PRIMARIES = dict(zip(COLOUR_CODES, ["R", "G", "B", "GB", "RB", "RG", "RGB", "GB"], strict=True))

# An invented sensor, whose colours overlap about as much as real ones do.
XYZ_TO_CAMERA = ((0.80, -0.20, -0.08), (-0.48, 1.26, 0.24), (-0.09, 0.17, 0.64))


@dataclass(frozen=True, kw_only=True)
class DngTags:
    """What a DNG says about its pixels. A field that is None is left out of the file.

    `cfa` and `black` start at the corner of `active_area` (top, left, bottom, right). `black` is
    one level or a 2-D pattern. `cfa=None` is for (y, x) monochrome and (y, x, 3) linear RGB.
    `noise_profile` holds (β1, β2) once, or once for each colour. The format requires a colour
    matrix, so without `xyz_to_camera` the sensor's colours are given as those of sRGB. A tag in
    `extra` wins over the others, and the value None takes it out.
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
    head = dng_head(dng_directory(pixels.shape, tags))
    if isinstance(target, str | PathLike):
        with Path(target).open("wb") as file:
            file.writelines([head, pixels.data])
    else:
        target.write(head + pixels.tobytes())


def dng_directory(shape: tuple[int, ...], tags: DngTags) -> Directory:
    """The only directory of a DNG that holds counts of this shape."""
    first = _layout(shape, tags) | _levels(shape, tags) | _colour(shape, tags) | _identity(tags)
    exposure = _exposure(tags)
    first |= {EXIF: ("directory", exposure)} if tags.exif_ifd and exposure else exposure
    return _present(first | dict(tags.extra))


def dng_head(first: Directory) -> bytes:
    """All of the file but its counts, which follow row by row as little-endian uint16."""
    # A directory's size does not depend on the offsets in it, so a dry run finds them.
    end = len(HEADER) + len(pack_directory(first, 0))
    return HEADER + pack_directory(first | {_STRIP_OFFSETS: ("long", end)}, len(HEADER))


def _as_uint16(counts: Array) -> Array:
    if counts.ndim not in (2, 3) or counts.shape[2:] not in ((), (3,)) or not counts.size:
        raise UsageError(f"A DNG holds (y, x) or (y, x, 3) counts, not the shape {counts.shape}.")
    if counts.dtype.kind not in "iu" or counts.min() < 0 or counts.max() > 65535:
        raise UsageError(
            f"A DNG holds integers from 0 to 65535, not {counts.dtype} from {counts.min()} to "
            f"{counts.max()}. Round and clip them first."
        )
    return np.ascontiguousarray(counts, "<u2")


def _mosaic(shape: tuple[int, ...], tags: DngTags) -> ColourFilter | None:
    cfa = ColourFilter.parse(tags.cfa) if isinstance(tags.cfa, str) else tags.cfa
    return None if len(shape) == 3 or str(cfa) == "mono" else cfa


def _layout(shape: tuple[int, ...], tags: DngTags) -> Directory:
    samples = math.prod(shape[2:])
    cfa = _mosaic(shape, tags)
    directory: Directory = {
        254: ("long", 0),  # NewSubfileType: the main picture
        256: ("long", shape[1]),
        257: ("long", shape[0]),
        258: ("short", [16] * samples),  # BitsPerSample
        259: ("short", 1),  # Compression: none
        262: ("short", 32803 if cfa else 34892),  # PhotometricInterpretation: CFA or LinearRaw
        _STRIP_OFFSETS: ("long", 0),
        274: ("short", tags.orientation),
        277: ("short", samples),
        278: ("long", shape[0]),  # RowsPerStrip
        279: ("long", 2 * math.prod(shape)),  # StripByteCounts
        284: ("short", 1),  # PlanarConfiguration: interleaved
        50706: ("byte", (1, 4, 0, 0)),  # DNGVersion
        50707: ("byte", (1, 1, 0, 0)),  # DNGBackwardVersion
    }
    if cfa:
        directory[33421] = ("short", cfa.period)  # CFARepeatPatternDim
        directory[33422] = ("byte", [COLOUR_CODES.index(c) for c in "".join(cfa.rows)])
        directory[50710] = ("byte", [COLOUR_CODES.index(c) for c in dict.fromkeys(cfa.colours)])
    return directory | _present({50829: ("long", tags.active_area)})


def _levels(shape: tuple[int, ...], tags: DngTags) -> Directory:
    samples = math.prod(shape[2:])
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


def _colour(shape: tuple[int, ...], tags: DngTags) -> Directory:
    cfa = _mosaic(shape, tags)
    if len(shape) == 2 and not cfa:
        return {}
    matrix, illuminant, name = tags.xyz_to_camera, _D65, None
    if matrix is None:
        colours = dict.fromkeys(cfa.colours if cfa else "RGB")
        passed = np.array([[primary in _PRIMARIES[c] for primary in "RGB"] for c in colours])
        matrix = passed / passed.sum(axis=1, keepdims=True) @ np.linalg.inv(SRGB_TO_XYZ)
        illuminant, name = _UNKNOWN_LIGHT, UNCALIBRATED
    return {
        50721: ("srational", matrix),  # ColorMatrix1
        50728: ("rational", tags.neutral),  # AsShotNeutral
        50778: ("short", illuminant),  # CalibrationIlluminant1
        50936: ("ascii", name),  # ProfileName
    }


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
