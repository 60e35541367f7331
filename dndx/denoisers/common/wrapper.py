"""What the eight methods share: checking the input, colour, and planes of any size.

A method is a module with `denoise(noisy)`, and a trained one also takes its `models`. It is handed
a `Standardised` plane, finite and with sides between `SMALLEST` and `LARGEST`, and keeps its units.
"""

import functools
import hashlib
import importlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from dndx.denoisers.common.scaling import Standardised
from dndx.denoisers.common.trained import TRAINED, read_weights
from dndx.errors import UsageError
from dndx.graphs.blas import one_blas_thread
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array

SMALLEST = 24
LARGEST = 640
_HALO = 32
_NLF = ("a", "b", "sigma")
_FOLDER = Path(__file__).parents[1]


@dataclass(frozen=True)
class BuiltIn:
    """One of the paper's methods. It pickles as its name, and is imported on the first call."""

    name: str
    weights: Path | None = None
    """A file of `dndx train`, to be used in place of the shipped weights."""

    thread_safe: ClassVar[bool] = True

    @one_blas_thread()  # The matrices are small, and more threads would only spin.
    def __call__(self, noisy: ArrayLike, nlf: Mapping[str, float]) -> Array:
        """Denoise a plane, or a (y, x, 3) picture one colour at a time. The result is float32."""
        picture = self._checked_picture(noisy)
        noise = self._checked_noise(nlf, picture)
        if noise["sigma"] <= np.spacing(np.abs(picture).max()):  # Below float32's resolution.
            return picture.copy()
        method = importlib.import_module(f"dndx.denoisers.{self.name}").denoise
        if self.name in TRAINED:
            _, models = read_weights(self.weights or _FOLDER / "weights" / f"{self.name}.npz")
            method = functools.partial(method, models=models)
        if picture.ndim == 2:
            return _in_tiles(method, picture, noise)
        # With sRGB the DND kit still passes the raw a and b, which do not describe this noise.
        noise.update(a=0.0, b=noise["sigma"] ** 2)
        return np.dstack([_in_tiles(method, plane, noise) for plane in np.moveaxis(picture, 2, 0)])

    def fingerprint(self) -> str:
        """A digest that changes with the method's code, the code it shares, and its weights."""
        shared = (_FOLDER / "common").glob("*.py")
        own = (path for path in _FOLDER.rglob(f"{self.name}*") if path.suffix in {".py", ".npz"})
        digest = hashlib.sha256(self.name.encode())
        for path in filter(None, [*sorted({*shared, *own}), self.weights]):
            digest.update(path.read_bytes())
        return digest.hexdigest()[:16]

    def _checked_picture(self, noisy: ArrayLike) -> Array:
        picture = np.asarray(noisy, dtype=np.float32)
        is_colour = picture.ndim == 3 and picture.shape[2] in (1, 3)
        if picture.size == 0 or not (picture.ndim == 2 or is_colour):
            raise UsageError(
                f"{self.name} takes a (y, x) plane or a (y, x, 3) picture, not the shape "
                f"{picture.shape}; pass raw channels one at a time"
            )
        if bad := np.count_nonzero(~np.isfinite(picture)):
            raise UsageError(f"{self.name} was given {bad} NaN or infinite pixels; fill them first")
        return picture

    def _checked_noise(self, nlf: Mapping[str, float], picture: Array) -> dict[str, float]:
        """All of a, b and sigma, where the caller may have left out sigma, or both a and b."""
        try:
            given = {key: np.asarray(nlf[key], float).item() for key in nlf if key in _NLF}
        except (TypeError, ValueError):
            given = {}
        if not given or not all(map(math.isfinite, given.values())) or given.get("sigma", 0) < 0:
            raise UsageError(
                f"{self.name} needs nlf to map 'sigma' (not negative), or 'a' and 'b', to finite "
                f"numbers, such as {{'sigma': 0.02}}; it was given {nlf!r}"
            )
        a = given.get("a", 0.0)
        variance = noise_variance(float(picture.clip(min=0).mean()), a, given.get("b", 0.0))
        sigma = given.get("sigma", math.sqrt(max(variance, 0.0)))
        return {"a": a, "b": given.get("b", 0.0) if a else sigma**2, "sigma": sigma}


def _in_tiles(method: Callable[..., Array], plane: Array, noise: dict[str, float]) -> Array:
    """Patch methods hold some hundred values a pixel, so a whole frame is done piece by piece."""
    padded = np.pad(plane, [(0, max(SMALLEST - side, 0)) for side in plane.shape], "symmetric")
    result = np.empty(padded.shape, np.float32)
    for rows, columns in itertools.product(*map(_spans, padded.shape)):
        read, keep, write = zip(rows, columns, strict=True)
        tile = Standardised(np.array(padded[read], order="C"), noise)
        result[write] = tile.restore(method(tile))[keep]
    return result[: plane.shape[0], : plane.shape[1]]


def _spans(length: int) -> Iterator[tuple[slice, slice, slice]]:
    """For each tile along one axis: what it reads, which part of that is kept, and where."""
    count = 1 if length <= LARGEST else math.ceil(length / (LARGEST - 2 * _HALO))
    for start, stop in itertools.pairwise(length * i // count for i in range(count + 1)):
        first = max(start - _HALO, 0)
        yield slice(first, stop + _HALO), slice(start - first, stop - first), slice(start, stop)
