"""The capture that a decoded frame makes: its tags, what the user stated, and what it shows."""

from functools import partial
from typing import Any

import numpy as np

from dndx.capture import Capture, Role
from dndx.kernels.types import Array
from dndx.sources.decoders import colour
from dndx.sources.entry import Decoded, Entry, FrameError
from dndx.sources.inspection import checks
from dndx.sources.inspection.clipping import clip_levels, sample_rows
from dndx.sources.inspection.likeness import thumbnail

_DIM = 0.08
_DARK_SCENES = ("dark", "darks", "bias", "dark_frames", "dark frames")


def describe(decoded: Decoded, entry: Entry) -> Capture:
    tags = entry.assumed | decoded.tags | entry.stated | _stated_colour(decoded, entry.stated)
    if "iso" not in tags:
        raise FrameError(
            "does not say its ISO. Give it with --iso, or in a catalog's iso column; for a sensor "
            "without one, any number in proportion to its gain will do."
        )
    if decoded.tags.get("iso", tags["iso"]) != tags["iso"]:
        decoded.warnings.append(
            f"says ISO {decoded.tags['iso']}; the stated {tags['iso']} is used."
        )
    black, white = _per_channel(tags["black_level"], decoded), float(tags["white_level"])
    _mend_missing_values(decoded)
    checks.check_values(sample_rows(decoded.planes), black, white)
    measure = partial(clip_levels, white=white, may_be_soft="libraw" not in decoded.details)
    clips = np.array(list(map(measure, decoded.planes, black)))
    if decoded.black_pattern is not None:
        clips -= _level_black(decoded, decoded.black_pattern)
    role = _inspect(decoded, black, white, tags.get("role", "auto"), entry)
    origin = {name: tags[name] for name in ("body", "taken_at") if name in tags}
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
        clip_low=tuple(clips[:, 0].tolist()),
        clip_high=tuple(clips[:, 1].tolist()),
        white_balance=tags.get("white_balance"),
        colour_matrix=tags.get("colour_matrix"),
        orientation=tags.get("orientation", 1),
        source=entry.file.url,
        details=origin | decoded.details | entry.details | {"warnings": decoded.warnings},
    )


def _stated_colour(decoded: Decoded, stated: dict[str, Any]) -> dict[str, Any]:
    colours = colour.colours_of(decoded.cfa)
    for name, each in (("white_balance", 1), ("xyz_to_camera", 3)):
        if name in stated and len(stated[name]) != each * len(colours):
            raise FrameError(
                f"has the colours {', '.join(colours)}, so its {name} takes "
                f"{each * len(colours)} numbers, not {len(stated[name])}."
            )
    found: dict[str, Any] = {}
    if "white_balance" in stated:
        gains = dict(zip(colours, stated["white_balance"], strict=True))
        found["white_balance"] = colour.channel_gains(gains, decoded.cfa)
    if "xyz_to_camera" in stated:
        found["colour_matrix"] = colour.srgb_matrix(stated["xyz_to_camera"])
    return found


def _per_channel(levels: Any, decoded: Decoded) -> Array:
    channels = decoded.cfa.channels
    if np.size(levels) not in (1, len(channels)):
        raise FrameError(
            f"is given {np.size(levels)} black levels. Give one, or one for each of the channels "
            f"{', '.join(channels)}."
        )
    return np.broadcast_to(np.array(levels, float), len(channels))


def _mend_missing_values(decoded: Decoded) -> None:
    """Some of SIDD's files hold a few NaNs, which would spread through every sum."""
    if decoded.planes.dtype.kind != "f":
        return
    missing = ~np.isfinite(decoded.planes)
    if missing.mean() > 0.01:
        raise FrameError(f"has {missing.mean():.0%} of pixels that are NaN or infinite.")
    if missing.any():
        decoded.planes[missing] = 0
        decoded.warnings.append(f"has {missing.sum()} NaN or infinite pixels; they are set to 0.")


def _level_black(decoded: Decoded, pattern: Array) -> Array:
    """Take a black pattern off the counts. Returns how far each clip level (low, high) falls."""
    planes = decoded.planes.astype(np.float32)
    for plane, cell in zip(planes, pattern, strict=True):
        across = cell.take(range(plane.shape[1]), axis=1, mode="wrap")
        for row, levels in enumerate(across):
            plane[row :: len(cell)] -= levels
    decoded.planes = planes
    is_small = pattern.size <= 1024
    decoded.details["black_pattern_removed"] = pattern.tolist() if is_small else "by row and column"
    rounding = 0.01
    return np.stack([pattern.min((1, 2)) - rounding, pattern.max((1, 2)) + rounding], axis=1)


def _inspect(decoded: Decoded, black: Array, white: float, role: Role, entry: Entry) -> Role:
    """Note what pairing and grouping need, and what looks wrong. Returns the frame's role."""
    sample = sample_rows(decoded.planes)
    means = (sample.mean(axis=(1, 2), dtype=float) - black) / (white - black)
    grey = (sample.mean(axis=0, dtype=np.float32) - black.mean()) / (white - black.mean())
    picture = thumbnail(grey)
    looks_dark = picture is None and means.mean() < _DIM
    if role == "auto" and looks_dark and (entry.scene or "").lower() in _DARK_SCENES:
        role = "dark"
    decoded.details |= {"level": float(means.mean()), "thumbnail": picture}
    if not np.ptp(sample, axis=(1, 2)).any():
        decoded.details["constant"] = True
    # A dim flat field looks the same, unless no black level was given that could explain it.
    is_dark = role == "dark" or bool(looks_dark and not black.any())
    if is_dark:
        decoded.details["measured_black"] = np.median(sample[:, ::4], axis=(1, 2)).tolist()
    decoded.warnings += checks.black_warnings(sample, black, white, is_dark=is_dark)
    decoded.warnings += checks.layout_warnings(decoded.planes, decoded.cfa, black, means)
    if any(border := checks.covered_border(decoded.planes, decoded.cfa, black, white)):
        decoded.details["covered"] = border
    return role
