"""A DNG's white balance and colour matrix, by chapter 6 of its specification."""

from typing import Any

import numpy as np

from dndx.formats.dng import UNCALIBRATED
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array
from dndx.sources.decoders import colour
from dndx.sources.decoders.dng_tags import DngLayout
from dndx.sources.decoders.tiff import tag_numbers

_D65 = 21
# The temperatures of Exif's light sources. A fluorescent lamp's is the middle of its class.
_KELVIN = {1: 5500, 2: 4200, 3: 2856, 4: 5500, 9: 5500, 10: 6500, 11: 7500, 12: 6400, 13: 5050}
_KELVIN |= {14: 4150, 15: 3525, 16: 2925, 17: 2856, 18: 4874, 19: 6774, 20: 5503}
_KELVIN |= {_D65: 6504, 22: 7504, 23: 5003, 24: 3200}
_UNKNOWN_KELVIN = 4500  # a matrix for an unnamed light loses to daylight, and wins over tungsten


def dng_colour(dng: DngLayout, cfa: ColourFilter) -> dict[str, Any]:
    """The matrix is that of the light nearest to D65, which is the white of sRGB."""
    order, colours = dng.plane_colours or "RGB", colour.colours_of(cfa)
    if len(colours) < 3 or sorted(colours) != sorted(order):
        return {}
    matrices, neutral = _matrices(dng, len(order)), _numbers(dng, "AsShotNeutral", len(order))
    found: dict[str, Any] = {}
    if matrices:
        daylight = matrices[min(matrices, key=distance_from_daylight)]
        found["colour_matrix"] = colour.srgb_matrix(daylight[[order.index(c) for c in colours]])
        if neutral is None:
            white = _numbers(dng, "AsShotWhiteXY", 2)
            is_stated = white is not None and white.min() > 0 and white.sum() < 1
            neutral = _neutral(matrices, *white) if is_stated else daylight @ colour.DAYLIGHT
    if neutral is not None and (neutral > 0).all():
        gains = dict(zip(order, (1 / neutral).tolist(), strict=True))
        found["white_balance"] = colour.channel_gains(gains, cfa)
    return found


def distance_from_daylight(light: int) -> float:
    """Of one of Exif's light sources, in the inverse temperature."""
    return abs(_inverse_kelvin(light) - _inverse_kelvin(_D65))


def _inverse_kelvin(light: int) -> float:
    return 1 / _KELVIN.get(light, _UNKNOWN_KELVIN)


def _matrices(dng: DngLayout, n: int) -> dict[int, Array]:
    """From XYZ to the `n` colours of this very camera, by Exif's number for the light."""
    if dng.first.tags.valueof("ProfileName") == UNCALIBRATED:
        return {}
    matrices = {}
    for which in (1, 2, 3):
        if (matrix := _numbers(dng, f"ColorMatrix{which}", 3 * n)) is None:
            continue
        matrix = matrix.reshape(n, 3)
        if (calibration := _numbers(dng, f"CameraCalibration{which}", n * n)) is not None:
            matrix = calibration.reshape(n, n) @ matrix
        if (balance := _numbers(dng, "AnalogBalance", n)) is not None:
            matrix = balance[:, None] * matrix
        light = _numbers(dng, f"CalibrationIlluminant{which}", 1)
        matrices[0 if light is None else int(light[0])] = matrix
    return matrices


def _neutral(matrices: dict[int, Array], x: float, y: float) -> Array:
    """The camera's colour of a white, by the matrix interpolated in the inverse temperature."""
    slope = np.clip((x - 0.3320) / max(y - 0.1858, 1e-3), -1, 1)
    kelvin = np.polyval([-449, 3525, -6823.3, 5520.33], slope)  # McCamy, 1992
    lights = sorted(matrices, key=_inverse_kelvin)
    seen = np.array([matrices[light] @ (x / y, 1, (1 - x - y) / y) for light in lights])
    places = [_inverse_kelvin(light) for light in lights]
    return np.array([np.interp(1 / kelvin, places, values) for values in seen.T])


def _numbers(dng: DngLayout, name: str, count: int) -> Any:
    """None for a tag that is missing or unsound. Some writers put it beside the raw image."""
    values = tag_numbers(dng.first if name in dng.first.tags else dng.page, name)
    if values is None or len(values) != count:
        return None
    return values if np.isfinite(values).all() and values.any() else None
