"""What the built-in methods share: checking the input, colour, and planes of any size.

A method is a module with `denoise(noisy)`, and a trained one also takes its `models`. It is handed
a `Standardised` plane, finite and with sides between `SMALLEST` and `LARGEST`, and keeps its units.
The joint method is handed a list of them, one for each channel.
"""

import functools
import hashlib
import importlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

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
_JOINT = "bm3d-joint"
_NLF = ("a", "b", "sigma")
_FOLDER = Path(__file__).parents[1]

_Method = Callable[[list[Standardised]], Iterable[Array]]


@dataclass(frozen=True)
class BuiltIn:
    """One of dndx's own methods. It pickles as its name, and is imported on the first call."""

    name: str
    weights: Path | None = None
    """A file of `dndx train`, to be used in place of the shipped weights."""

    thread_safe: ClassVar[bool] = True

    @property
    def all_channels(self) -> bool:
        return self.name == _JOINT

    @one_blas_thread()  # The matrices are small, and more threads would only spin.
    def __call__(self, noisy: ArrayLike, nlf: Mapping[str, Any]) -> Array:
        """Denoise a plane or a (y, x, 3) picture. The result is float32.

        The joint method also takes (channel, y, x), and a number for each channel in `nlf`.
        """
        picture = np.asarray(noisy, dtype=np.float32)
        result = picture.copy()
        is_colour = self._is_colour(picture, nlf)
        planes = np.moveaxis(result, 2, 0) if is_colour else result.reshape(-1, *result.shape[-2:])
        channels = []
        for plane, given in zip(planes, self._checked_nlf(nlf, len(planes)), strict=True):
            noise = _completed(given, picture if is_colour else plane)
            if is_colour:  # With sRGB the DND kit still passes the raw a and b.
                noise.update(a=0.0, b=noise["sigma"] ** 2)
            if noise["sigma"] > np.spacing(np.abs(plane).max()):  # Above float32's resolution.
                channels.append((plane, noise))
        if self.all_channels and channels:
            _in_tiles(self._method(), channels)
        else:
            for channel in channels:
                _in_tiles(self._method(), [channel])
        return result

    def _method(self) -> _Method:
        method = importlib.import_module(f"dndx.denoisers.{self.name.replace('-', '_')}").denoise
        if self.name in TRAINED:
            _, models = read_weights(self.weights or _FOLDER / "weights" / f"{self.name}.npz")
            method = functools.partial(method, models=models)
        return method if self.all_channels else lambda tiles: [method(*tiles)]

    def fingerprint(self) -> str:
        """A digest that changes with the method's code, the code it shares, and its weights."""
        shared, stem = (_FOLDER / "common").glob("*.py"), self.name.partition("-")[0]
        own = (path for path in _FOLDER.rglob(f"{stem}*") if path.suffix in {".py", ".npz"})
        digest = hashlib.sha256(self.name.encode())
        for path in filter(None, [*sorted({*shared, *own}), self.weights]):
            digest.update(path.read_bytes())
        return digest.hexdigest()[:16]

    def _is_colour(self, picture: Array, nlf: Mapping[str, Any]) -> bool:
        """Whether the channels come last. Raises for a picture that the method does not take."""
        is_colour = picture.ndim == 3 and picture.shape[2] in (1, 3)
        is_planes = picture.ndim == 3 and self.all_channels
        if picture.size == 0 or not (picture.ndim == 2 or is_colour or is_planes):
            raw = "as (channel, y, x)" if self.all_channels else "one at a time"
            raise UsageError(
                f"{self.name} takes a (y, x) plane or a (y, x, 3) picture, not the shape "
                f"{picture.shape}; pass raw channels {raw}"
            )
        if bad := np.count_nonzero(~np.isfinite(picture)):
            raise UsageError(f"{self.name} was given {bad} NaN or infinite pixels; fill them first")
        # Planes may be 1 or 3 pixels wide too, and then only their noise tells.
        levels = [nlf[key] for key in _NLF if key in nlf] if isinstance(nlf, Mapping) else []
        return is_colour and not (is_planes and picture.shape[:1] in map(np.shape, levels))

    def _checked_nlf(self, nlf: Mapping[str, Any], channels: int) -> list[dict[str, float]]:
        """For each channel."""
        try:
            keys = [key for key in nlf if key in _NLF]
            rows = np.array([np.broadcast_to(np.ravel(nlf[key]), channels) for key in keys], float)
        except (TypeError, ValueError):
            keys, rows = [], np.empty(0)
        if not keys or not np.isfinite(rows).all() or (rows[np.equal(keys, "sigma")] < 0).any():
            raise UsageError(
                f"{self.name} needs nlf to map 'sigma' (not negative), or 'a' and 'b', to finite "
                f"numbers, such as {{'sigma': 0.02}}; it was given {nlf!r}"
            )
        return [dict(zip(keys, column, strict=True)) for column in rows.T.tolist()]


def _completed(given: dict[str, float], picture: Array) -> dict[str, float]:
    """All of a, b and sigma, where the caller may have left out sigma, or both a and b."""
    a, b, sigma = given.get("a", 0.0), given.get("b", 0.0), given.get("sigma")
    if sigma is None:
        sigma = math.sqrt(max(noise_variance(float(picture.clip(min=0).mean()), a, b), 0.0))
    return {"a": a, "b": b if a else sigma**2, "sigma": sigma}


def _in_tiles(method: _Method, channels: Sequence[tuple[Array, dict[str, float]]]) -> None:
    """Denoise planes in place. Patch methods hold some hundred values a pixel, so a whole frame is
    done piece by piece."""
    planes, noises = zip(*channels, strict=True)
    lacking = [(0, max(SMALLEST - side, 0)) for side in planes[0].shape]
    padded = np.pad(planes, [(0, 0), *lacking], "symmetric")
    for rows, columns in itertools.product(*map(_spans, planes[0].shape)):
        read, keep, write = zip(rows, columns, strict=True)
        tiles = [Standardised(p[read].copy(), n) for p, n in zip(padded, noises, strict=True)]
        for plane, tile, estimate in zip(planes, tiles, method(tiles), strict=True):
            plane[write] = tile.restore(estimate[keep])


def _spans(length: int) -> Iterator[tuple[slice, slice, slice]]:
    """For each tile along one axis: what it reads, which part of that is kept, and where."""
    count = 1 if length <= LARGEST else math.ceil(length / (LARGEST - 2 * _HALO))
    for start, stop in itertools.pairwise(length * i // count for i in range(count + 1)):
        first = max(start - _HALO, 0)
        yield slice(first, stop + _HALO), slice(start - first, stop - first), slice(start, stop)
