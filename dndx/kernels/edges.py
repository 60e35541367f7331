"""The level and the edge strength around each pixel, from its neighbours alone.

A mask that looked at the pixel itself would keep those whose noise happens to be small, and the
variance measured on them would come out low.
"""

import numpy as np

from dndx.kernels.compile import compiled
from dndx.kernels.types import Array

RING_MARGIN = 2
RING_PIXELS = 24


def surroundings(plane: Array) -> tuple[Array, Array]:
    """Mean and squared edge strength of the 5×5 ring; `RING_MARGIN` smaller on every side."""
    shape = tuple(max(side - 2 * RING_MARGIN, 0) for side in plane.shape)
    mean, edge = np.empty(shape, np.float32), np.empty(shape, np.float32)
    _surroundings(np.require(plane, np.float32, ("C", "W")), mean, edge)
    return mean, edge


@compiled
def _surroundings(plane: Array, mean: Array, edge: Array) -> None:
    for y in range(mean.shape[0]):
        a, b, c, d, e = plane[y], plane[y + 1], plane[y + 2], plane[y + 3], plane[y + 4]
        means, edges = mean[y], edge[y]
        for x in range(mean.shape[1]):
            above, below = b[x + 1] + b[x + 2] + b[x + 3], d[x + 1] + d[x + 2] + d[x + 3]
            top, bottom = a[x + 1] + a[x + 2] + a[x + 3], e[x + 1] + e[x + 2] + e[x + 3]
            left, right = b[x] + c[x] + d[x], b[x + 4] + c[x + 4] + d[x + 4]
            inner = above + below + c[x + 1] + c[x + 3]
            outer = top + bottom + left + right + a[x] + a[x + 4] + e[x] + e[x + 4]
            down = below + bottom - above - top
            across = right - left + b[x + 3] + c[x + 3] + d[x + 3] - b[x + 1] - c[x + 1] - d[x + 1]
            ridge = inner - np.float32(0.5) * outer  # a thin line has no gradient at its centre
            means[x] = (inner + outer) * np.float32(1 / RING_PIXELS)
            edges[x] = down * down + across * across + ridge * ridge
