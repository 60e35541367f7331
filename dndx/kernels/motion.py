"""How the reference moves onto the noisy frame: a polynomial over the frame, in sensor pixels."""

import numpy as np
from numpy.typing import ArrayLike

from dndx.kernels.types import Array

# The number of terms up to each degree: a shift, an affine map, a quadratic and a cubic field.
TERMS = (1, 3, 6, 10)


class Motion:
    """noisy(p) shows what reference(p - motion.at(p)) does."""

    def __init__(self, coefficients: ArrayLike, size: tuple[int, int], misfit: float = 0.0) -> None:
        self.coefficients = np.array(coefficients, float).reshape(-1, 2)  # term, (y, x)
        self.size = size  # of the sensor
        self.misfit = misfit  # median distance from it of the shifts of detailed tiles

    @property
    def shift(self) -> Array:
        """(y, x) at the frame's centre."""
        return np.array(self.coefficients[0])

    @property
    def rotation(self) -> float:
        """Degrees, anticlockwise on the screen."""
        if len(self.coefficients) < TERMS[1]:
            return 0.0
        curl = self.coefficients[1, 1] - self.coefficients[2, 0]
        return float(np.degrees(curl / max(self.size)))

    def basis(self, y: ArrayLike, x: ArrayLike, terms: int) -> Array:
        """(..., term) at sensor positions, scaled to about [-1, 1]."""
        half = max(self.size) / 2
        v = (np.asarray(y) - (self.size[0] - 1) / 2) / half
        u = (np.asarray(x) - (self.size[1] - 1) / 2) / half
        v, u = np.broadcast_arrays(v, u)
        powers = [(n - k, k) for n in range(len(TERMS)) for k in range(n + 1)][:terms]
        return np.stack([v**i * u**j for i, j in powers], axis=-1)

    def at(self, y: ArrayLike, x: ArrayLike) -> Array:
        """(..., 2): the shift at these sensor positions."""
        return np.asarray(self.basis(y, x, len(self.coefficients)) @ self.coefficients)
