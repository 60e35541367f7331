"""One look at a frame: its brightness, its picture, and what seems wrong."""

import numpy as np

from dndx.capture import Role
from dndx.kernels.types import Array
from dndx.sources.entry import Decoded, Entry
from dndx.sources.inspection import checks
from dndx.sources.inspection.border import covered_border
from dndx.sources.inspection.clipping import sample_rows
from dndx.sources.inspection.likeness import thumbnail

_DIM = 0.08
_DARK_SCENES = ("dark", "darks", "bias", "dark_frames", "dark frames")


def look_at(decoded: Decoded, black: Array, white: float, role: Role, entry: Entry) -> Role:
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
    if any(border := covered_border(decoded.planes, decoded.cfa, black, white)):
        decoded.details["covered"] = border
    return role
