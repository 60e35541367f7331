"""The capture that a decoded frame makes: its tags, what the user stated, and what it shows."""

from typing import Any

import numpy as np

from dndx.capture import Capture
from dndx.kernels.types import Array
from dndx.sources.decoders import colour
from dndx.sources.entry import Decoded, Entry, FrameError
from dndx.sources.inspection import checks
from dndx.sources.inspection.clipping import clip_levels, sample_rows
from dndx.sources.inspection.look import look_at


def describe(decoded: Decoded, entry: Entry) -> Capture:
    tags = entry.assumed | decoded.tags | entry.stated | _stated_colour(decoded, entry.stated)
    if "iso" not in tags:
        raise FrameError(
            "does not say its ISO. Give it with --iso, or in a catalog's iso column; for a sensor "
            "without one, any number in proportion to its gain will do."
        )
    if (own_iso := decoded.tags.get("iso", tags["iso"])) != tags["iso"]:
        decoded.warnings.append(f"says ISO {own_iso}; the stated {tags['iso']} is used.")
    black, white = _per_channel(tags["black_level"], decoded), float(tags["white_level"])
    _mend_missing_values(decoded)
    checks.check_values(sample_rows(decoded.planes), black, white)
    clips = _clips(decoded, black, white, tags.get("clip_level"))
    if decoded.black_pattern is not None:
        clips -= _level_black(decoded, decoded.black_pattern)
    role = look_at(decoded, black, white, tags.get("role", "auto"), entry)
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


def _clips(decoded: Decoded, black: Array, white: float, stated: float | None) -> Array:
    """(channel, low and high), in counts."""
    is_bare = "libraw" not in decoded.details and decoded.planes.dtype.kind != "f"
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
