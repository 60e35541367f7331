"""Signs in the pixels that a file's labels are wrong."""

import re
from collections.abc import Callable
from dataclasses import dataclass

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
_ROWS = 128  # that are looked at for the packing of bytes
# By pixel type: the bytes of a group, and which of them holds low bits.
_LOW_BYTE = {"raw12": (3, 2), "raw10": (5, 4), "uint16": (2, 0), "uint16be": (2, 1)}
# Such as darks, "dark frames", bias and darks_iso800. One named just dark may hold a dark scene.
_DARK_FOLDER = re.compile(r"(master.?)?(darks|dark.?frames?|bias(es)?)(\D{0,5}\d.*)?|master.?dark")


@dataclass(frozen=True)
class CheckSettings:
    """When a frame's pixels contradict its labels. Levels are intensities unless said otherwise."""

    # Set by hand, on no recorded data. A frame is refused:
    least_filled: float = 0.005  # if no larger a share of its pixels is above 0,
    most_empty_rows: float = 0.05  # if a larger share of its rows is all 0,
    clear_of_zero: float = 8  # which no real row is with a black level of this many counts,
    far_above_white: float = 2  # or if values of this many times its white level
    most_far_above: float = 0.01  # make up a larger share
    swapped_sides: float = 1.5  # how much rougher a dump is than with width and height exchanged
    # Its colour filter is doubted, if it is at least this bright,
    least_level: float = 0.005
    mosaic_depth: float = 0.08  # and a plane alternates by this share of its level
    mosaic_significant: float = 6  # and by this many standard errors,
    green_share: float = 0.1  # or its greens differ by this share of their level,
    green_level: float = 0.002  # and this much more,
    fewest_greens: int = 2000  # in planes of this many pixels; among fewer, one edge could do that
    brightest_dark: float = 0.25  # a brighter frame is none, whatever its folder is called
    # Its black level is doubted:
    dim: float = 0.08  # a frame without a picture may be a dark one below this,
    dark_offset: float = 0.002  # if that is centred this far from black,
    dark_offset_sigmas: float = 0.5  # and by this share of its noise,
    least_floor: float = 0.01  # or if a picture's pixels begin this far above a black level of 0,
    floor_spread: float = 0.04  # in all channels to within this share


CHECKS = CheckSettings()


@dataclass(frozen=True)
class PackingSettings:
    """When a byte holds a count's low bits, which are nearly random. Steps span two rows."""

    # Set by hand, on no recorded data:
    fewest_steps: int = 256  # of each byte, for a verdict
    rougher: float = 2  # its mean step is this many times that of the other bytes,
    least_step: float = 2  # and at least this; a byte that is all noise has 64
    jump: int = 200  # a step that runs over from 255 to 0
    least_jumps: float = 0.005  # the share of such steps
    most_resting: float = 0.1  # the share of bytes that are 0 or 255


PACKING = PackingSettings()


def inspect_pixels(
    decoded: Decoded, black: Array, white: float, role: Role, entry: SourceFrame
) -> Role:
    """Note what pairing and grouping need, and what looks wrong. Returns the frame's role."""
    sample = sample_rows(decoded.planes)
    means = (sample.mean(axis=(1, 2), dtype=float) - black) / (white - black)
    grey = (sample.mean(axis=0, dtype=np.float32) - black.mean()) / (white - black.mean())
    small = thumbnail(grey)
    looks_dark = small is None and means.mean() < CHECKS.dim
    # The role burst is given to a whole source, with its dark frames.
    if role in ("auto", "burst") and _is_dark(decoded, entry, means, looks_dark=looks_dark):
        role = "dark"
    decoded.details |= {"level": float(means.mean()), "thumbnail": small}
    decoded.details["quantiles"] = brightness_quantiles(sample, decoded.cfa, black, white)
    if not np.ptp(sample, axis=(1, 2)).any():
        decoded.details["constant"] = True
    # A dim flat field looks the same, unless its counts have no black level that could explain it.
    is_dark = role == "dark" or bool(looks_dark and not black.any() and white > 1)
    if is_dark:
        decoded.details["measured_black"] = np.median(sample[:, ::4], axis=(1, 2)).tolist()
    if role != "dark":  # whose level is measured, and taken off the pairs
        decoded.warnings += black_warnings(sample, black, white, is_dark=is_dark)
    decoded.warnings += layout_warnings(decoded.planes, decoded.cfa, black, means)
    if any(border := covered_border(decoded.planes, decoded.cfa, black, white)):
        decoded.details["covered"] = tuple(border)
    return role


def _is_dark(decoded: Decoded, entry: SourceFrame, means: Array, *, looks_dark: bool) -> bool:
    """By the file's own word or its folder's name. An amplifier's glow looks like a picture."""
    folders = (entry.scene or "").lower().split("/")
    if decoded.tags.get("role") == "dark":
        return True
    if any(map(_DARK_FOLDER.fullmatch, folders)):
        return bool(means.mean() < CHECKS.brightest_dark)
    # Light has a colour and dark current has none.
    is_grey = len(means) > 1 and np.ptp(means) <= CHECKS.floor_spread * means.mean()
    is_glow = is_grey and means.mean() < CHECKS.dim
    return folders[-1] == "dark" and bool(looks_dark or is_glow)


def check_values(sample: Array, black: Array, white: float) -> None:
    """LibRaw decodes some files without image data to zeros or to junk, and raises nothing."""
    if white <= black.max():
        raise FrameError(f"has white level {white:g}, not above its black level {black.max():g}.")
    if np.count_nonzero(sample) <= (CHECKS.least_filled * sample.size if black.min() > 0 else 0):
        raise FrameError("holds no image data: its pixels are all zeros. Copy it again.")
    # A copy that broke off can leave a file of the right size, with zeros for the rest.
    empty = np.mean(~sample.any(axis=(0, 2)))
    if black.min() >= CHECKS.clear_of_zero and empty > CHECKS.most_empty_rows:
        raise FrameError(f"is damaged: {empty:.0%} of its rows hold only zeros. Copy it again.")
    far_above = np.count_nonzero(sample > CHECKS.far_above_white * white)
    if far_above > CHECKS.most_far_above * sample.size:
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
        uncertainty = CHECKS.mosaic_significant * by_column.std(axis=1) / columns**0.5
        depth = np.abs(np.median(by_column, axis=1))
        if (depth > np.maximum(uncertainty, CHECKS.mosaic_depth * level)).any():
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
    margin = CHECKS.swapped_sides * max(mosaic.shape[1] / mosaic.shape[0], 1)
    return roughness(mosaic) > margin * roughness(mosaic.reshape(mosaic.shape[::-1]))


def layout_warnings(planes: Array, cfa: ColourFilter, black: Array, means: Array) -> list[str]:
    """`means` are the channels' mean intensities."""
    remedy = "State the true layout with --cfa or in a catalog."
    if means.mean() > CHECKS.least_level and shows_mosaic(planes[0], black[0]):
        hint = "quad Bayer" if cfa.is_bayer else "a colour mosaic"
        return [f"has a fine pattern within a channel, like {hint} labelled {cfa}. {remedy}"]
    greens = means[[colour == "G" for colour in cfa.colours]]
    can_judge = len(greens) > 1 and planes[0].size >= CHECKS.fewest_greens
    if can_judge and np.ptp(greens) > CHECKS.green_share * greens.mean() + CHECKS.green_level:
        return [f"has green channels that disagree, so it may not be {cfa}. {remedy}"]
    return []


def black_warnings(sample: Array, black: Array, white: float, *, is_dark: bool) -> list[str]:
    """Compare the stated black level with a dark frame's centre, or with a picture's floor."""
    remedy = "If that is the true black, state it with --black-level or in a catalog."
    values = sample[:, ::4].reshape(len(sample), -1)
    if is_dark:
        centres = np.median(values, axis=1)
        allowed = max(CHECKS.dark_offset * white, CHECKS.dark_offset_sigmas * values[0].std())
        if np.abs(centres - black).max() > allowed:
            return [
                f"looks dark, but is centred on {centres.mean():.6g} counts while its black level "
                f"is {black.mean():g}. {remedy}"
            ]
    elif len(sample) > 1 and not black.any() and white > 1:
        # Light has a colour and an offset has none.
        floors = np.quantile(values, 0.001, axis=1)
        is_colourless = np.ptp(floors) < CHECKS.floor_spread * floors.min()
        if floors.min() > CHECKS.least_floor * white and is_colourless:
            return [
                f"states a black level of 0, but in every channel its pixels begin near "
                f"{floors.mean():.0f} counts. {remedy}"
            ]
    return []


def has_swapped_bytes(mosaic: Array) -> bool:
    """Whether the high bytes of 16-bit counts vary much more than the low ones."""
    steps = _steps(mosaic, lambda rows: rows.astype("<u2").view(np.uint8))
    if steps.size < 2 * PACKING.fewest_steps:
        return False
    low, high = steps[:, ::2].mean(), steps[:, 1::2].mean()
    is_scaled_byte = not np.any(mosaic[:: max(len(mosaic) // _ROWS, 1)] & 0xFF)
    return bool(high > max(PACKING.rougher * low, 1) and not is_scaled_byte)


def packed_type(array: Array) -> str | None:
    """The pixel type of which an array of bytes is a buffer, if it looks like one."""
    steps = _steps(array, lambda rows: rows)
    for name, (size, low) in _LOW_BYTE.items():
        if steps[:, size - 1 :: size].size < PACKING.fewest_steps:
            continue
        roughness = [steps[:, n::size].mean() for n in range(size)]
        of_low = roughness.pop(low)
        # Colours also alternate with a period of two, but they do not run over from 255 to 0.
        is_plausible = size > 2 or _runs_over(array[:, low::size])
        if of_low > max(PACKING.rougher * max(roughness), PACKING.least_step) and is_plausible:
            return name
    return None


def _runs_over(column: Array) -> bool:
    """Whether bytes often jump from one end of their range to the other, and rest at neither."""
    rows = column[:: max(len(column) // _ROWS, 1)].astype(int)
    is_resting = np.isin(rows, (0, 255)).mean() > PACKING.most_resting
    jumps = np.abs(rows[:, 2:] - rows[:, :-2]) > PACKING.jump
    return bool(jumps.mean() > PACKING.least_jumps and not is_resting)


def _steps(array: Array, as_bytes: Callable[[Array], Array]) -> Array:
    """How far each byte is from that two rows below, around the circle of 256 values."""
    step = max(len(array) // _ROWS, 1)
    above, below = (as_bytes(np.ascontiguousarray(a)) for a in (array[:-2:step], array[2::step]))
    return np.asarray(np.minimum(above - below, below - above))
