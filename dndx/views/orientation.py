"""Exif orientations: between the sensor's rows and columns and an upright picture."""

from dataclasses import dataclass

import numpy as np

from dndx.kernels.types import Array


@dataclass(frozen=True)
class Orientation:
    """Reverses some axes of the sensor and then, from code 5 on, swaps them.

    >>> Orientation(6).upright(np.array([[1, 2, 3]])).tolist()
    [[1], [2], [3]]
    """

    code: int = 1

    @property
    def _reversed(self) -> tuple[bool, bool]:
        return self.code in (3, 4, 6, 7), self.code in (2, 3, 7, 8)

    @property
    def _is_swapped(self) -> bool:
        return 5 <= self.code <= 8

    def upright(self, picture: Array) -> Array:
        """`picture` is (y, x, ...)."""
        flipped = np.flip(picture, tuple(axis for axis in (0, 1) if self._reversed[axis]))
        return flipped.swapaxes(0, 1) if self._is_swapped else flipped

    def to_screen(self, points: Array, size: tuple[int, int]) -> Array:
        """Points (..., 2), as y and x on a sensor of `size`, to the upright picture."""
        flipped = np.where(self._reversed, np.subtract(size, points), points)
        return flipped[..., ::-1] if self._is_swapped else flipped

    def to_sensor(self, points: Array, size: tuple[int, int]) -> Array:
        swapped = points[..., ::-1] if self._is_swapped else points
        return np.where(self._reversed, np.subtract(size, swapped), swapped)

    def screen_size(self, size: tuple[int, int]) -> tuple[int, int]:
        return (size[1], size[0]) if self._is_swapped else size
