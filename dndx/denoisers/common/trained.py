"""What the four trained denoisers share: weights by noise level, and banks of filters.

With filters as the rows of `bank`, the responses are `bank @ neighbourhoods(plane, side)`, and
`fold(bank.T @ responses, shape)` is the exact transpose, borders included.
"""

import json
import math
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
from scipy.ndimage import uniform_filter

from dndx.denoisers.common.scaling import standardise
from dndx.errors import DndxError
from dndx.kernels.compile import compiled
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array

Model = dict[str, Array]
Weights = str | os.PathLike[str] | None

UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)

_Model = TypeVar("_Model")

_SHIPPED = Path(__file__).parents[1] / "weights"
# Where a·y + b is near or below zero, a pixel would otherwise count as exact.
_LEAST_RELATIVE_VARIANCE = 0.05
# Below this `Standardised.level` there is so little to gain that a model's own error can exceed it.
_FAINT = 2.0
_PROBE_SIZE = 0.2
# Not a seed that anyone makes test noise with: the probe must be independent of the noise.
_PROBE_SEED = 0x5EED_D1FF


def method_of(weights: str | os.PathLike[str]) -> str:
    """The name of the denoiser that a file of `dndx train` is for."""
    return _read(Path(weights))[0]


def load_models(method: str, weights: Weights) -> dict[int, Model]:
    """A file of `dndx train`, or the shipped one, by the σ (of 255) that each model is for."""
    path = _SHIPPED / f"{method}.npz" if weights is None else Path(weights)
    made_for, models = _read(path)
    if made_for != method:
        raise DndxError(
            f"{path} holds weights for {made_for}. Give a file of `dndx train {method}`."
        )
    return models


def _read(path: Path) -> tuple[str, dict[int, Model]]:
    models: dict[int, Model] = {}
    try:
        with path.open("rb") as file, np.load(file) as stored:
            settings = json.loads(str(stored["settings"]))
            for key in stored.keys() - {"settings"}:
                sigma, name = key.split("/")
                models.setdefault(int(sigma), {})[name] = stored[key].astype(np.float32)
        return settings["method"], models
    except UNREADABLE as error:
        cause = error.strerror if isinstance(error, OSError) else "it is damaged or another kind"
        raise DndxError(
            f"{path} cannot be read as weights: {cause}. Give a file that `dndx train` finished."
        ) from error


def nearest(models: Mapping[int, _Model], level: float) -> _Model:
    """The model whose σ is nearest to `level`, by ratio."""
    return models[min(sorted(models), key=lambda sigma: abs(math.log(sigma / level)))]


def run_nearest(
    models: Mapping[int, _Model],
    run: Callable[[_Model, Array], Array],
    noisy: Array,
    nlf: Mapping[str, float],
) -> Array:
    """Denoise by `run(model, plane)`, with the plane in units of σ and the model nearest to it."""
    scaled = standardise(noisy, nlf["sigma"])
    model = nearest(models, scaled.level)
    removed = scaled.plane - run(model, scaled.plane)
    if scaled.level < _FAINT and removed.any():
        # Keep the part of the correction that minimises Stein's unbiased estimate of the error.
        # Its divergence term comes from one random probe (Ramani, Blu and Unser, 2008).
        signs = np.random.default_rng(_PROBE_SEED).choice(np.array([-1, 1], "f4"), noisy.shape)
        probe = _PROBE_SIZE * signs * np.sqrt(relative_variance(noisy, nlf))
        probed = scaled.plane + probe
        divergence = np.sum(probe * (probed - run(model, probed) - removed)) / _PROBE_SIZE**2
        removed *= np.clip(divergence / np.sum(removed**2), 0, 1)
    return scaled.restore(scaled.plane - removed)


def relative_variance(noisy: Array, nlf: Mapping[str, float]) -> Array:
    """Each pixel's noise variance over σ².

    The intensity is a local mean: with a pixel's own value, those that noise had darkened would be
    trusted more, and the result would be too dark.
    """
    if nlf["a"] == 0:
        return np.ones(noisy.shape, np.float32)
    variance = noise_variance(uniform_filter(noisy, 3), nlf["a"], nlf["b"])
    return np.asarray(np.maximum(variance / nlf["sigma"] ** 2, _LEAST_RELATIVE_VARIANCE), "f4")


def orient(plane: Array, orientation: int) -> Array:
    """One of the eight flips and quarter turns of a plane."""
    return np.rot90(plane.T if orientation >= 4 else plane, orientation % 4)


def neighbourhoods(plane: Array, side: int) -> Array:
    """The side × side square around each pixel as a column, with the border mirrored."""
    columns = np.empty((side, side, *plane.shape), plane.dtype)
    _gather(plane, columns)
    return columns.reshape(side * side, -1)


def fold(columns: Array, shape: tuple[int, ...]) -> Array:
    """Add each column onto the square that it stands for: the transpose of `neighbourhoods`."""
    side = math.isqrt(len(columns))
    plane = np.zeros(shape, columns.dtype)
    _scatter(columns.reshape(side, side, *shape), plane)
    return plane


@compiled
def _mirrored(length: int, radius: int) -> Array:
    index = np.arange(-radius, length + radius)
    return np.asarray(np.minimum(np.maximum(index, -1 - index), 2 * length - 1 - index))


@compiled
def _gather(plane: Array, columns: Array) -> None:
    side, _, height, width = columns.shape
    rows, across = _mirrored(height, side // 2), _mirrored(width, side // 2)
    padded = np.empty((len(rows), len(across)), plane.dtype)
    for y in range(len(rows)):
        for x in range(len(across)):
            padded[y, x] = plane[rows[y], across[x]]
    for i in range(side):
        for j in range(side):
            for y in range(height):
                source, target = padded[y + i, j:], columns[i, j, y]
                for x in range(width):
                    target[x] = source[x]


@compiled
def _scatter(columns: Array, plane: Array) -> None:
    side, _, height, width = columns.shape
    rows, across = _mirrored(height, side // 2), _mirrored(width, side // 2)
    padded = np.zeros((len(rows), len(across)), plane.dtype)
    for i in range(side):
        for j in range(side):
            for y in range(height):
                source, target = columns[i, j, y], padded[y + i, j:]
                for x in range(width):
                    target[x] += source[x]
    for y in range(len(rows)):
        for x in range(len(across)):
            plane[rows[y], across[x]] += padded[y, x]
