"""Camera raw files, decoded by LibRaw."""

import io
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import rawpy

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.sources.decoders import colour
from dndx.sources.decoders.dng import apply_tags, colour_filter, decode_dng
from dndx.sources.decoders.dng_tags import DngLayout, read_dng_layout
from dndx.sources.decoders.exif import read_exif
from dndx.sources.decoders.patterns import set_black, shortest_period
from dndx.sources.decoders.tiff import UNCOMPRESSED
from dndx.sources.entry import (
    DEMOSAICED,
    Decoded,
    FrameError,
    SourceFrame,
    check_size,
    chosen_frame,
    split,
)
from dndx.sources.inspection.border import covered_level

_EXIF_ORIENTATION = {0: 1, 1: 2, 3: 3, 2: 4, 4: 5, 6: 6, 7: 7, 5: 8}  # from LibRaw's flip
_MOST_PIXELS_A_BYTE = 200  # no raw format packs tighter
_FILTER_SIDE = 48  # LibRaw's colour filters have periods of 2, 6, 8 or 16


def decode_raw(file: IO[bytes], entry: SourceFrame) -> Decoded:
    """The visible area as planes, in the sensor's own orientation."""
    dng, overrides = read_dng_layout(file, entry), entry.overrides
    exif = entry.once("exif", lambda: read_exif(file))
    if dng is None:
        chosen_frame(overrides.get("stack_index"), 1)
    elif dng.is_denoised and overrides.get("role") != "truth":
        raise FrameError(
            "was written by `dndx denoise`, so it is no shot, and its noise is not the sensor's. "
            "Move it out of the source, or give it the role truth if it is to be that."
        )
    elif not dng.suits_libraw:
        return decode_dng(dng, exif, overrides)
    try:
        with open_raw(file) as raw:
            raw.unpack()
            return _decode(raw, dng, exif, overrides)
    except rawpy.LibRawError as error:
        if dng and dng.page.compression == UNCOMPRESSED:  # whole, but tiny or oddly tagged
            return decode_dng(dng, exif, overrides)
        raise FrameError(_reason(error, exif)) from None
    except (NotImplementedError, IndexError, ValueError) as error:
        raise FrameError(
            f"has a sensor layout that dndx cannot read ({error}). Convert it to DNG."
        ) from error


def open_raw(file: IO[bytes]) -> Any:
    """LibRaw's handle on a file, of which only the header has been read."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    name = getattr(file, "name", None)
    # By name LibRaw needs no copy of the file in memory, but only plain names work everywhere.
    raw = rawpy.imread(name if isinstance(name, str) and name.isascii() else file)
    check_size(raw.sizes.raw_height, raw.sizes.raw_width, _MOST_PIXELS_A_BYTE * size)
    return raw


def _reason(error: Exception, exif: dict[str, Any]) -> str:
    shot = ", ".join(filter(None, [exif.get("camera"), exif.get("iso") and f"ISO {exif['iso']}"]))
    shot = f"({shot}) " if shot else ""
    if not isinstance(error, rawpy.LibRawFileUnsupportedError):
        return (
            f"{shot}is truncated or damaged: its pixel data cannot be read. Copy it from the "
            "camera again."
        )
    if shot:
        return (
            f"{shot}is damaged, or in a raw format that LibRaw cannot decode, such as Nikon's "
            "High Efficiency. Convert it to DNG, or shoot with lossless compression."
        )
    return "is not a raw file in any format that LibRaw knows."


def _decode(
    raw: Any, dng: DngLayout | None, exif: dict[str, Any], overrides: dict[str, Any]
) -> Decoded:
    if raw.raw_type != rawpy.RawType.Flat:
        raise FrameError(DEMOSAICED)
    frame, top, left = raw.raw_image, raw.sizes.top_margin, raw.sizes.left_margin
    visible = Box.whole(raw.raw_image_visible.shape).moved(top, left)
    indices = _colour_indices(raw, visible)
    if dng and dng.pattern is not None:
        own = colour_filter(dng, visible)
    else:
        own = shortest_period(np.array(list(raw.color_desc.decode()))[indices])
    cfa = ColourFilter.parse(overrides["cfa"]) if "cfa" in overrides else own
    planes, trimmed = split(raw.raw_image_visible, cfa)
    tags = _exposure(raw.other, dng) | exif
    tags |= {
        "white_level": raw.white_level,
        "orientation": _EXIF_ORIENTATION.get(raw.sizes.flip, 1),
    }
    version = ".".join(map(str, rawpy.libraw_version))
    details = {"margins": [top, left], "trimmed": trimmed, "libraw": version}
    decoded = Decoded(planes, cfa, tags, details | {"sensor_shape": list(frame.shape)})
    if "black_level" not in overrides:
        set_black(decoded, np.array(raw.black_level_per_channel, float)[indices])
    if dng:
        apply_tags(decoded, dng, frame, visible, overrides)
        return decoded
    decoded.tags |= _colour(raw, cfa)
    if level := covered_level(frame, visible, decoded):
        decoded.details["covered_level"] = level
    if max(own.period) > 2 and "black_level" not in overrides:
        decoded.warnings.append(
            "has a colour filter larger than 2 x 2, and LibRaw gives only four whole numbers as "
            "black levels. Check them with a dark frame."
        )
    return decoded


def _colour_indices(raw: Any, visible: Box) -> Any:
    """LibRaw's colour of each site from the visible corner. `raw_pattern` errs with margins."""
    if raw.num_colors == 1:
        return np.zeros((1, 1), int)
    sites = np.ndindex(_FILTER_SIDE, _FILTER_SIDE)
    indices = [raw.raw_color(visible.top + y, visible.left + x) for y, x in sites]
    return np.reshape(indices, (_FILTER_SIDE, _FILTER_SIDE)).clip(0, 3)


def _exposure(other: Any, dng: DngLayout | None) -> dict[str, Any]:
    """LibRaw's reading, which also covers maker notes. It gives float32, and 0 for unknown."""
    known = {
        "iso": round(other.iso_speed) if 0 < other.iso_speed < 1e8 else 0,
        "exposure_time": float(f"{other.shutter_speed:.6g}"),
        "f_number": float(f"{other.aperture:.3g}"),
        "taken_at": other.timestamp.year > 1970 and other.timestamp.isoformat(),
        "camera": dng and dng.unique_model,
    }
    if known["iso"] == 65535:  # the field overflowed
        del known["iso"]
    return {name: value for name, value in known.items() if value}


def _colour(raw: Any, cfa: ColourFilter) -> dict[str, Any]:
    order = raw.color_desc.decode()[: raw.num_colors]
    colours = colour.colours_of(cfa)
    if len(colours) < 3 or set(colours) != set(order):
        return {}
    columns = [order.index(c) for c in colours]
    matrix = colour.as_matrix(raw.color_matrix[:, columns])
    matrix = matrix or colour.srgb_matrix(raw.rgb_xyz_matrix[columns])
    candidates = [raw.camera_whitebalance]
    if matrix:
        candidates.append(raw.daylight_whitebalance)
    gains = (colour.channel_gains({c: g[order.index(c)] for c in order}, cfa) for g in candidates)
    return {"colour_matrix": matrix, "white_balance": next(filter(None, gains), None)}


@dataclass(frozen=True)
class Header:
    cfa: ColourFilter  # perhaps in another phase, which has the same channels
    shape: tuple[int, int, int]
    tags: dict[str, Any]


def raw_header(file: IO[bytes], entry: SourceFrame) -> Header | None:
    """None where only decoding can tell, which also finds the words for a bad file."""
    dng, tags, overrides = read_dng_layout(file, entry), read_exif(file), entry.overrides
    if dng and not dng.suits_libraw:
        return None
    try:
        with open_raw(file) as raw:
            sizes, colours = raw.sizes, raw.color_desc[: raw.num_colors]
    except rawpy.LibRawError:
        return None
    if not (dng or tags.keys() >= {"camera", "iso"}):
        return None
    if "cfa" in overrides:
        cfa = ColourFilter.parse(overrides["cfa"])
    elif dng:
        cfa = ColourFilter.parse("mono") if dng.pattern is None else shortest_period(dng.pattern)
    elif colours == b"RGB" and "FUJI" not in tags["camera"].upper():
        cfa = ColourFilter.parse("RGGB")  # every phase has these channels
    else:
        return None
    shape = len(cfa.channels), sizes.height // cfa.period[0], sizes.width // cfa.period[1]
    return Header(cfa, shape, {"camera": dng and dng.unique_model} | tags)
