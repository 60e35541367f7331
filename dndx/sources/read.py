"""From a listed file to a capture and its counts. This runs inside tasks."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np

from dndx import revisions
from dndx.capture import Capture, counts_digest, digest_of, pack_boxes
from dndx.errors import DndxError
from dndx.kernels.types import Array
from dndx.records.captures import Details
from dndx.sources.decoders import colour, exif, tiff
from dndx.sources.decoders.array_files import OPENERS
from dndx.sources.decoders.arrays import decode_array_file
from dndx.sources.decoders.dng_tags import raw_pages
from dndx.sources.decoders.raw import Header, decode_raw, raw_header
from dndx.sources.entry import Decoded, FrameError, SourceFrame
from dndx.sources.folder import RAW_SUFFIXES
from dndx.sources.inspection.checks import check_values, inspect_pixels
from dndx.sources.inspection.response import has_clip_warning
from dndx.sources.inspection.saturation import clip_levels, sample_rows
from dndx.sources.urls import is_remote, open_file

# They complain of every maker's quirk; a file that matters gets a message of ours.
logging.getLogger("exifread").setLevel(logging.ERROR)
logging.getLogger("tifffile").setLevel(logging.CRITICAL)

_HEADERLESS_SUFFIXES = (".raw", ".bin", ".dat")
_PIECE = 1 << 20  # bytes that are read and summed at once


class RefusedError(DndxError):
    """A file's content cannot be used, so another try would end the same way."""


def read_capture(entry: SourceFrame) -> tuple[Capture, Array]:
    """A capture and its counts (channel, y, x). Warnings go into its `details`."""
    with _naming(entry):
        with _opened(entry) as file:
            checksum = entry.once("checksum", lambda: _checksum(file))
            if _is_array_file(file, entry):
                decoded = decode_array_file(file, entry)
            else:
                decoded = decode_raw(file, entry)
        capture = _build_capture(decoded, entry)
    capture = capture.with_details(checksum=checksum, decoder_revision=revisions.CAPTURES)
    return replace(capture, digest=counts_digest(decoded.planes)), decoded.planes


def is_current(capture: Capture) -> bool:
    """Whether today's decoders made the capture. If not, its file is worth reading again."""
    details = capture.details
    # Stores once kept only the lowered clip levels, which then could not go back.
    may_be_lowered = details.own_clip_high is None and has_clip_warning(details.warnings)
    return details.decoder_revision == revisions.CAPTURES and not may_be_lowered


def read_checksum(entry: SourceFrame) -> str:
    with open_file(entry.file.url) as file:
        return _checksum(file)


def _opened(entry: SourceFrame) -> IO[bytes]:
    url = entry.file.url
    if is_remote(url):
        return io.BytesIO(entry.once("bytes", lambda: open_file(url).read()))
    return open_file(url)


def read_header(entry: SourceFrame) -> Header | None:
    """The frame's shape and labels, if they can be had without decoding it."""
    with _naming(entry), open_file(entry.file.url) as file:
        return None if _is_array_file(file, entry) else raw_header(file, entry)


def _checksum(file: IO[bytes]) -> str:
    file.seek(0)
    return digest_of(iter(lambda: file.read(_PIECE), b""))


def _build_capture(decoded: Decoded, entry: SourceFrame) -> Capture:
    """Combine the file's tags, the overrides and what the pixels show."""
    tags = entry.defaults | decoded.tags | entry.overrides | _stated_colour(decoded, entry)
    if "iso" not in tags:
        raise FrameError(
            "does not say its ISO. Give it with --iso, or in a catalog's iso column; for a sensor "
            "without one, any number in proportion to its gain will do."
        )
    if (own_iso := decoded.tags.get("iso", tags["iso"])) != tags["iso"]:
        decoded.warnings.append(f"says ISO {own_iso}; the stated {tags['iso']} is used.")
    black, white = _per_channel(tags["black_level"], decoded), float(tags["white_level"])
    _mark_missing_values(decoded, is_truth=tags.get("role") == "truth")
    check_values(sample_rows(decoded.planes), black, white)
    clips = _clips(decoded, black, white, tags.get("clip_level"))
    if "linear_limit" in tags and "clip_level" not in tags:
        clips[:, 1] = np.minimum(clips[:, 1], black + tags["linear_limit"] * (white - black))
    if decoded.black_pattern is not None:
        clips -= _subtract_black_pattern(decoded, decoded.black_pattern)
    role = inspect_pixels(decoded, black, white, tags.get("role", "auto"), entry)
    details = {name: tags[name] for name in (*exif.DETAILS, "temperature") if name in tags}
    details |= decoded.details | entry.details
    clip_low, clip_high = map(tuple, clips.T.tolist())
    return Capture(
        name=entry.name,
        scene=entry.scene or "",
        camera=tags.get("camera", "unknown"),
        iso=tags["iso"],
        exposure_time=tags.get("exposure_time"),
        f_number=tags.get("f_number"),
        role=role,
        cfa=str(decoded.cfa),
        shape=decoded.planes.shape,
        black_level=tuple(black.tolist()),
        white_level=white,
        clip_low=clip_low,
        clip_high=clip_high,
        white_balance=tags.get("white_balance"),
        colour_matrix=tags.get("colour_matrix"),
        orientation=tags.get("orientation", 1),
        source=entry.file.url,
        details=Details(**details, own_clip_high=clip_high, warnings=decoded.warnings),
    )


def _stated_colour(decoded: Decoded, entry: SourceFrame) -> dict[str, Any]:
    colours, overrides = colour.colours_of(decoded.cfa), entry.overrides
    for name, each in (("white_balance", 1), ("xyz_to_camera", 3)):
        if name in overrides and len(overrides[name]) != each * len(colours):
            raise FrameError(
                f"has the colours {', '.join(colours)}, so its {name} takes "
                f"{each * len(colours)} numbers, not {len(overrides[name])}."
            )
    found: dict[str, Any] = {}
    if "white_balance" in overrides:
        gains = dict(zip(colours, overrides["white_balance"], strict=True))
        found["white_balance"] = colour.channel_gains(gains, decoded.cfa)
    if "xyz_to_camera" in overrides:
        found["colour_matrix"] = colour.srgb_matrix(overrides["xyz_to_camera"])
    return found


def _per_channel(levels: Any, decoded: Decoded) -> Array:
    channels = decoded.cfa.channels
    if np.size(levels) not in (1, len(channels)):
        raise FrameError(
            f"is given {np.size(levels)} black levels. Give one, or one for each of the channels "
            f"{', '.join(channels)}."
        )
    return np.broadcast_to(np.array(levels, float), len(channels))


def _mark_missing_values(decoded: Decoded, *, is_truth: bool) -> None:
    """Some of SIDD's files hold a few NaNs, which would spread through every sum.

    In a given truth, they may stand for whole regions that have none.
    """
    if decoded.planes.dtype.kind != "f":
        return
    missing = ~np.isfinite(decoded.planes)
    if missing.all() or (missing.mean() > 0.01 and not is_truth):
        raise FrameError(f"has {missing.mean():.0%} of pixels that are NaN or infinite.")
    if missing.any():
        decoded.planes[missing] = 0
        edges = np.diff(decoded.cfa.merge(missing), axis=1, prepend=False, append=False)
        starts, ends = np.argwhere(edges).reshape(-1, 2, 2).transpose(1, 0, 2)
        runs = np.hstack([starts, ends + np.array([1, 0])])
        decoded.details["bad_pixels"] = {"boxes": pack_boxes(runs)}
        decoded.warnings.append(f"has {missing.sum()} NaN or infinite pixels; they are left out.")


def _clips(decoded: Decoded, black: Array, white: float, stated: float | None) -> Array:
    """(channel, low and high), in counts."""
    is_bare = "margins" not in decoded.details and decoded.planes.dtype.kind != "f"
    found = [
        clip_levels(plane, level, white, may_be_soft=is_bare)
        for plane, level in zip(decoded.planes, black, strict=True)
    ]
    if stated is None and any(clip.is_smeared for clip in found):
        decoded.warnings.append(
            "seems to saturate below its white level, and not at one count, so its brightest "
            "pixels are left out. If they are sound, state the true clip_level."
        )
    return np.array([(clip.low, stated or clip.high) for clip in found])


def _subtract_black_pattern(decoded: Decoded, pattern: Array) -> Array:
    """Take a black pattern off the counts. Returns how far each clip level (low, high) falls."""
    planes = decoded.planes.astype(np.float32)
    for plane, cell in zip(planes, pattern, strict=True):
        across = cell.take(range(plane.shape[1]), axis=1, mode="wrap")
        for row, levels in enumerate(across):
            plane[row :: len(cell)] -= levels
    if (count := decoded.details.get("bad_pixels", {}).get("count")) is not None:
        planes[decoded.planes == count] = count  # which goes on marking them
    decoded.planes = planes
    is_small = pattern.size <= 1024
    decoded.details["black_pattern_removed"] = pattern.tolist() if is_small else "by row and column"
    rounding = 0.01
    return np.stack([pattern.min((1, 2)) - rounding, pattern.max((1, 2)) + rounding], axis=1)


@contextmanager
def _naming(entry: SourceFrame) -> Iterator[None]:
    try:
        yield
    except FrameError as error:
        raise RefusedError(f"{entry.file.url} {error}") from error
    except MemoryError:
        raise DndxError(
            f"{entry.file.url} does not fit in the memory of the process that reads it. Allow "
            "more, or use fewer workers."
        ) from None


def _is_array_file(file: IO[bytes], entry: SourceFrame) -> bool:
    """Whether the file is an array of some kind, and not one for LibRaw."""
    if not file.seek(0, io.SEEK_END):
        raise FrameError("is empty. Copy it from the camera again.")
    file.seek(0)
    suffix, magic = entry.file.suffix, file.read(4)
    is_tiff = magic in (*tiff.MAGIC, b"IIU\0")  # the last is Panasonic's
    # LibRaw would guess a camera for a bare dump, from nothing but its size.
    may_be_bare = "dtype" in entry.overrides and suffix not in RAW_SUFFIXES
    is_bare = not is_tiff and (suffix in _HEADERLESS_SUFFIXES or may_be_bare)
    if suffix in (".jpg", ".jpeg", ".heic", ".heif"):
        raise FrameError("is a developed picture, not sensor data. Use the raw file of that shot.")
    return is_bare or (suffix in OPENERS and not raw_pages(file, entry))
