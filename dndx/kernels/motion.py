"""How the reference moves onto the noisy frame: a polynomial, fitted to the shifts of tiles."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dndx.kernels.types import Array

# The number of terms up to each degree: a shift, an affine map, a quadratic and a cubic field.
TERMS = (1, 3, 6, 10)

# No tile is trusted beyond this many sensor pixels, so that no single one decides.
_FLOOR = 0.015
# Prior standard deviations in sensor pixels at the frame's rim, by term: they only keep the field
# tame where no tile has detail.
_PRIOR = np.array([100.0] + [20.0] * 2 + [1.0] * 3 + [0.5] * 4)
# What one more coefficient must take off the cost, in units of chi squared.
_PRICE = 6.0
_UNCERTAIN = 0.5  # sensor pixels; tiles that together tell less than this are not heeded
_DETAILED = 0.1  # sensor pixels; a tile that is this sure of its shift shows the misfit
_OUTLIER = 8.0  # chi squared at which a tile's cost is half its bound
_REWEIGHTINGS = 15


class Motion:
    """noisy(p) shows what reference(p - motion.at(p)) does."""

    def __init__(self, coefficients: ArrayLike, size: tuple[int, int], misfit: float = 0.0) -> None:
        self.coefficients = np.array(coefficients, float).reshape(-1, 2)  # term, (y, x)
        self.size = size  # of the sensor
        self.misfit = misfit  # median distance from it of the shifts of detailed tiles
        self.is_ambiguous = False  # the picture repeats, and other shifts fit as well
        self.is_still = False  # the frames are mostly noise, which explains all of their shift

    def to_json(self) -> dict[str, Any]:
        figures = {"misfit": self.misfit, "ambiguous": self.is_ambiguous, "still": self.is_still}
        return {"motion": self.coefficients.tolist(), **figures}

    @classmethod
    def from_json(cls, record: Mapping[str, Any], size: tuple[int, int]) -> "Motion":
        motion = cls(record["motion"], size, record.get("misfit") or 0)
        motion.is_ambiguous = record.get("ambiguous", False)
        motion.is_still = record.get("still", False)
        return motion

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


class Measurement(NamedTuple):
    """The shift of one tile or window."""

    position: Array  # y, x on the sensor
    shift: Array
    information: Array  # 2 by 2: the inverse of the shift's covariance


def fit_motion(tiles: list[Measurement], start: Motion, most_terms: int) -> Motion:
    """The simplest motion that the tiles support; `start` if they tell next to nothing."""
    if not tiles or np.trace(sum(t.information for t in tiles) + np.zeros((2, 2))) < _UNCERTAIN**-2:
        return start
    options = [n for n in TERMS if n == 1 or (n <= most_terms and 3 * n <= len(tiles))]
    fits = [fit_terms(tiles, start, n) for n in options]
    scale = min(_scale(distances) for _, distances in fits)
    costs = [
        _cost(distances / scale).sum() + _PRICE * motion.coefficients.size
        for motion, distances in fits
    ]
    motion = fits[int(np.argmin(costs))][0]
    if len(motion.coefficients) == 1 and start.is_still:
        return start
    positions, shifts, information = map(np.array, zip(*tiles, strict=True))
    # No motion at all is the simplest, and spares a tripod's frames the loss of resampling.
    at_rest = np.einsum("na,nab,nb->n", shifts, _limited(information), shifts)
    if _cost(at_rest / scale).sum() < min(costs):
        motion = Motion([0, 0], start.size)
    motion.is_ambiguous = start.is_ambiguous
    sharp = np.linalg.eigvalsh(information)[:, 0] > _DETAILED**-2
    if sharp.any():
        errors = np.linalg.norm(shifts - motion.at(*positions.T), axis=1)
        motion.misfit = float(np.median(errors[sharp]))
    return motion


def fit_terms(tiles: list[Measurement], start: Motion, terms: int) -> tuple[Motion, Array]:
    """A robust fit of this many terms, and each tile's squared Mahalanobis distance from it."""
    positions, shifts, information = map(np.array, zip(*tiles, strict=True))
    information = _limited(information)
    basis = start.basis(positions[:, 0], positions[:, 1], terms)
    design = np.einsum("nt,ab->natb", basis, np.eye(2)).reshape(len(tiles), 2, -1)
    prior = np.diag(np.repeat(_PRIOR[:terms], 2) ** -2)
    weighted = information @ design
    errors = shifts - start.at(*positions.T)
    for _ in range(_REWEIGHTINGS):
        distances = np.einsum("na,nab,nb->n", errors, information, errors)
        weights = 1 / (1 + distances / _scale(distances) / _OUTLIER) ** 2
        rows = (weighted * weights[:, None, None]).reshape(-1, 2 * terms)
        normal = rows.T @ design.reshape(-1, 2 * terms) + prior
        solution = np.linalg.solve(normal, rows.T @ shifts.ravel())
        errors = shifts - design @ solution
    return Motion(solution, start.size), np.einsum("na,nab,nb->n", errors, information, errors)


def _limited(information: Array) -> Array:
    return np.asarray(information @ np.linalg.inv(np.eye(2) + _FLOOR**2 * information))


def _scale(distances: Array) -> float:
    """How much wider than claimed the tiles scatter. Bare tiles fit anything, hence the 70%."""
    return max(float(np.quantile(distances, 0.7)) / 2.4, 1.0)  # 2.4 is chi squared's 70% point


def _cost(distances: Array) -> Array:
    """Geman and McClure's: chi squared when small, bounded for an outlier."""
    return np.asarray(distances / (1 + distances / _OUTLIER))
