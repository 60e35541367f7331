"""What the four trained denoisers share: weights by noise level, and banks of filters.

With filters as the rows of `bank`, the responses are `bank @ neighbourhoods(plane, side)`, and
`fold(bank.T @ responses, shape)` is the exact transpose, borders included.
"""

import json
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from dndx.denoisers.common.scaling import Standardised
from dndx.errors import DndxError
from dndx.formats.npy import read_npz
from dndx.kernels.compile import compiled
from dndx.kernels.types import Array

Model = dict[str, Array]
Models = Mapping[int, Model]  # by the σ (of 255) that each is for

TRAINED = ("epll", "foe", "mlp", "tnrd")
UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)

# Below this `Standardised.level` there is so little to gain that a model's own error can exceed it.
_FAINT = 2.0
_PROBE_SIZE = 0.2
# Not a seed that anyone makes test noise with: the probe must be independent of the noise.
_PROBE_SEED = 0x5EED_D1FF


def read_groups(path: Path) -> dict[str, Model]:
    """The arrays `group/name` of an .npz file. Plain names have the empty group."""
    groups: dict[str, Model] = {}
    with path.open("rb") as file:
        for key, array in sorted(read_npz(file).items()):
            group, _, name = key.rpartition("/")
            groups.setdefault(group, {})[name] = array
    return groups


def read_weights(path: Path) -> tuple[str, Models]:
    """The method that a file of `dndx train` is for, and its models."""
    try:
        groups = read_groups(path)
        method = json.loads(str(groups.pop("")["settings"]))["method"]
        if method not in TRAINED:
            raise ValueError(method)
        return method, {
            int(sigma): {name: array.astype(np.float32) for name, array in model.items()}
            for sigma, model in groups.items()
        }
    except UNREADABLE as error:
        cause = error.strerror if isinstance(error, OSError) else "it is damaged or another kind"
        raise DndxError(
            f"{path} cannot be read as weights: {cause}. Give a file that `dndx train` finished."
        ) from error


def nearest(models: Models, level: float) -> Model:
    """The model whose σ is nearest to `level`, by ratio."""
    return models[min(sorted(models), key=lambda sigma: abs(math.log(sigma / level)))]


def run_nearest(models: Models, run: Callable[[Model, Array], Array], noisy: Standardised) -> Array:
    """Denoise by `run(model, plane)`, with the model nearest to the plane's noise level."""
    model, plane = nearest(models, noisy.level), noisy.plane
    removed = plane - run(model, plane)
    if noisy.level < _FAINT and removed.any():
        # Keep the part of the correction that minimises Stein's unbiased estimate of the error.
        # Its divergence term comes from one random probe (Ramani, Blu and Unser, 2008).
        signs = np.random.default_rng(_PROBE_SEED).choice(np.array([-1, 1], "f4"), plane.shape)
        probe = _PROBE_SIZE * signs * np.sqrt(noisy.variance)
        probed = plane + probe
        divergence = np.sum(probe * (probed - run(model, probed) - removed)) / _PROBE_SIZE**2
        removed *= np.clip(divergence / np.sum(removed**2), 0, 1)
    return np.asarray(plane - removed)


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
