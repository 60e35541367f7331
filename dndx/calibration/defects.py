"""The defects of one body: pixels that stand out in the same place in several scenes."""

from collections.abc import Sequence
from math import comb

import numpy as np

from dndx.calibration.kernels.dark_pattern import HALO, outlying_pixels
from dndx.graphs.frames import Frame, Reader
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.cfa import ColourFilter, sensor_positions
from dndx.kernels.geometry import Box, chunk_shape
from dndx.kernels.types import Array

_STRIPS_A_TASK = 8


def outlier_graph(frame: Frame, beta: Array, cfa: ColourFilter) -> Delayed:
    """The lazy sensor positions, as rows of y and x, at which a frame's pixels stand out."""
    whole, rows = Box.whole(frame.shape), chunk_shape(cfa.period)[0]
    parts = [
        task("defects", _outliers, frame.around(box), box, rows, beta, cfa)
        for (box,) in whole.tiles(_STRIPS_A_TASK * rows, whole.right)
    ]
    return task("defects", np.concatenate, parts)


def recurring(scenes: Sequence[Array], pixels: int) -> Array:
    """The positions that stand out in more of the scenes than chance gives to any of `pixels`."""
    if len(scenes) < 2:
        return np.empty((0, 2), int)
    positions, votes = np.unique(np.concatenate(scenes), axis=0, return_counts=True)
    chance = np.sum(votes == 1) / len(scenes) / pixels
    needed = next(
        (k for k in range(2, len(scenes)) if comb(len(scenes), k) * chance**k * pixels < 1),
        len(scenes),
    )
    return np.asarray(positions[votes >= needed])


def _outliers(frame: Reader, box: Box, rows: int, beta: Array, cfa: ColourFilter) -> Array:
    """A strip begins with the last rows of the one before, so that no chunk is read twice."""
    found, before = [], frame.read(Box(box.top - 2 * HALO, box.left, box.top, box.right))
    for (strip,) in box.tiles(rows, box.shape[1]):
        planes = np.concatenate([before, frame.read(strip)], axis=1)
        pixels = outlying_pixels(planes, beta, cfa) + np.array([0, strip.top - 2 * HALO, 0])
        found.append(sensor_positions(pixels, cfa))
        before = planes[:, -2 * HALO :]
    return np.concatenate(found)
