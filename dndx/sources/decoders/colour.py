"""White balance and colour matrix, in the order that a capture keeps them."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.srgb import matrix_from_xyz

DAYLIGHT = (0.9505, 1.0, 1.0888)  # the XYZ of D65

Matrix = tuple[tuple[float, ...], ...]


def colours_of(cfa: ColourFilter) -> list[str]:
    return list(dict.fromkeys(cfa.colours))


def channel_gains(gains: Mapping[str, float], cfa: ColourFilter) -> tuple[float, ...] | None:
    """A gain per channel from one per colour, with green at 1. None if any is missing."""
    values = [float(gains.get(colour, 0)) for colour in cfa.colours]
    if str(cfa) == "mono" or not all(0 < value < np.inf for value in values):
        return None
    unit = gains["G"] if "G" in cfa.colours else min(values)
    return tuple(round(value / unit, 6) for value in values)


def srgb_matrix(xyz_to_camera: ArrayLike) -> Matrix | None:
    """White-balanced camera colours to linear sRGB, so that grey stays grey."""
    rows = np.reshape(xyz_to_camera, (-1, 3))
    return as_matrix(matrix_from_xyz(rows)) if (rows @ DAYLIGHT > 0).all() else None


def as_matrix(values: ArrayLike) -> Matrix | None:
    matrix = np.asarray(values, float).round(6)
    return tuple(map(tuple, matrix.tolist())) if matrix.any() else None
