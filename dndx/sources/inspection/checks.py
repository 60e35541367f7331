"""Signs in the pixels that a file's labels are wrong."""

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array
from dndx.records.captures import Role
from dndx.sources.entry import Decoded, FrameError, SourceFrame
from dndx.sources.inspection.border import covered_border
from dndx.sources.inspection.response import brightness_quantiles
from dndx.sources.inspection.saturation import sample_rows
from dndx.sources.inspection.thumbnails import thumbnail

_WINDOW = 384  # the side of the square searched for a mosaic; periods 2, 3 and 4 divide it
_FEWEST_TO_JUDGE = 2000  # pixels of a plane; among fewer, one edge can set the greens apart
_CLEAR_OF_ZERO = 8  # counts; above such a black level, no real row is all zeros

_DIM = 0.08  # the intensity below which a frame without a picture may be a dark one
_DARK_SCENES = ("dark", "darks", "bias", "dark_frames", "dark frames")


def inspect_pixels(
    decoded: Decoded, black: Array, white: float, role: Role, entry: SourceFrame
) -> Role:
    """Note what pairing and grouping need, and what looks wrong. Returns the frame's role."""
    sample = sample_rows(decoded.planes)
    means = (sample.mean(axis=(1, 2), dtype=float) - black) / (white - black)
    grey = (sample.mean(axis=0, dtype=np.float32) - black.mean()) / (white - black.mean())
    small = thumbnail(grey)
    looks_dark = small is None and means.mean() < _DIM
    if role == "auto" and looks_dark and (entry.scene or "").lower() in _DARK_SCENES:
        role = "dark"
    decoded.details |= {"level": float(means.mean()), "thumbnail": small}
    decoded.details["quantiles"] = brightness_quantiles(sample, decoded.cfa, black, white)
    if not np.ptp(sample, axis=(1, 2)).any():
        decoded.details["constant"] = True
    # A dim flat field looks the same, unless its counts have no black level that could explain it.
    is_dark = role == "dark" or bool(looks_dark and not black.any() and white > 1)
    if is_dark:
        decoded.details["measured_black"] = np.median(sample[:, ::4], axis=(1, 2)).tolist()
    decoded.warnings += black_warnings(sample, black, white, is_dark=is_dark)
    decoded.warnings += layout_warnings(decoded.planes, decoded.cfa, black, means)
    if any(border := covered_border(decoded.planes, decoded.cfa, black, white)):
        decoded.details["covered"] = tuple(border)
    return role


def check_values(sample: Array, black: Array, white: float) -> None:
    """LibRaw decodes some files without image data to zeros or to junk, and raises nothing."""
    if white <= black.max():
        raise FrameError(f"has white level {white:g}, not above its black level {black.max():g}.")
    if np.count_nonzero(sample) <= (0.005 * sample.size if black.min() > 0 else 0):
        raise FrameError("holds no image data: its pixels are all zeros. Copy it again.")
    # A copy that broke off can leave a file of the right size, with zeros for the rest.
    if black.min() >= _CLEAR_OF_ZERO and (empty := np.mean(~sample.any(axis=(0, 2)))) > 0.05:
        raise FrameError(f"is damaged: {empty:.0%} of its rows hold only zeros. Copy it again.")
    if np.count_nonzero(sample > 2 * white) > 0.01 * sample.size:
        raise FrameError(
            f"has values up to {sample.max():g}, far above its white level {white:g}. State the "
            "right white_level, or the right byte order in dtype; or else the file is damaged."
        )


def shows_mosaic(plane: Array, black: float = 0) -> bool:
    """Whether brightness alternates with a period of 2, 3 or 4 pixels, beyond chance."""
    top, left = (max((n - _WINDOW) // 2, 0) for n in plane.shape)
    window = plane[top : top + _WINDOW, left : left + _WINDOW].astype(np.float32) - black
    level = float(np.abs(window).mean())
    curvature = np.diff(window, 2, axis=1)  # so that a gradient counts for nothing
    for period in (2, 3, 4):
        rows, columns = (n // period for n in curvature.shape)
        if rows * columns < 16:
            continue
        cells = curvature[: rows * period, : columns * period].reshape(rows, period, -1, period)
        # The median over columns, since one strong vertical edge has a phase too.
        by_column = cells.mean(axis=0)
        uncertainty = 6 * by_column.std(axis=1) / columns**0.5
        if (np.abs(np.median(by_column, axis=1)) > np.maximum(uncertainty, 0.08 * level)).any():
            return True
    return False


def sides_look_swapped(mosaic: Array, period: int) -> bool:
    """Whether rows would be much more alike if the frame were as wide as it is high."""

    def roughness(frame: Array) -> float:
        step = max(len(frame) // 64, 1)
        above, below = frame[:-period:step], frame[period::step]
        return float(np.abs(np.subtract(above, below, dtype=np.float32)).mean())

    if min(mosaic.shape) <= period:
        return False
    # In a wide frame, a gradient from top to bottom gains this much from any shorter row.
    margin = 1.5 * max(mosaic.shape[1] / mosaic.shape[0], 1)
    return roughness(mosaic) > margin * roughness(mosaic.reshape(mosaic.shape[::-1]))


def layout_warnings(planes: Array, cfa: ColourFilter, black: Array, means: Array) -> list[str]:
    """`means` are the channels' mean intensities."""
    remedy = "State the true layout with --cfa or in a catalog."
    if means.mean() > 0.005 and shows_mosaic(planes[0], black[0]):
        hint = "quad Bayer" if cfa.is_bayer else "a colour mosaic"
        return [f"has a fine pattern within a channel, like {hint} labelled {cfa}. {remedy}"]
    greens = means[[colour == "G" for colour in cfa.colours]]
    can_judge = len(greens) > 1 and planes[0].size >= _FEWEST_TO_JUDGE
    if can_judge and np.ptp(greens) > 0.1 * greens.mean() + 0.002:
        return [f"has green channels that disagree, so it may not be {cfa}. {remedy}"]
    return []


def black_warnings(sample: Array, black: Array, white: float, *, is_dark: bool) -> list[str]:
    """Compare the stated black level with a dark frame's centre, or with a picture's floor."""
    remedy = "If that is the true black, state it with --black-level or in a catalog."
    values = sample[:, ::4].reshape(len(sample), -1)
    if is_dark:
        centres = np.median(values, axis=1)
        if np.abs(centres - black).max() > max(0.002 * white, 0.5 * values[0].std()):
            return [
                f"looks dark, but is centred on {centres.mean():.6g} counts while its black level "
                f"is {black.mean():g}. {remedy}"
            ]
    elif len(sample) > 1 and not black.any() and white > 1:
        # Light has a colour and an offset has none.
        floors = np.quantile(values, 0.001, axis=1)
        if floors.min() > 0.01 * white and np.ptp(floors) < 0.04 * floors.min():
            return [
                f"states a black level of 0, but in every channel its pixels begin near "
                f"{floors.mean():.0f} counts. {remedy}"
            ]
    return []
