"""A network from (1, channel, y, x) to the same shape, called as a denoiser on any size."""

import importlib
import itertools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dndx.errors import DndxError
from dndx.kernels.geometry import Box
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.tiling import add_up, overlap, overlapping_tiles
from dndx.kernels.types import Array

Shape = tuple[int | None, ...]  # None where any length will do
ANY_SHAPE: Shape = (None,) * 4

# No file says what its sides must be a multiple of, so these are tried in turn. A network that
# needs no padding gets none, and so gives exactly what it gives its author.
_MULTIPLES = (1, 16, 32, 64, 128)
_TRIAL_SIDE = 64
_MARGINS_A_SIDE = 8  # the share of a fixed-size input that is context only, on each side


class Model(NamedTuple):
    """A loaded network: `run` takes a list of arrays with the `shapes` of its inputs."""

    run: Callable[[Sequence[Array]], Any]
    shapes: Sequence[Shape]


class _Layout(NamedTuple):
    """One way to hand planes to a network."""

    each_plane_alone: bool
    one_noise_plane: bool
    multiple: int


class Network:
    """`load(device)` is called once in each process. `digest` is that of a model's files."""

    all_channels = True

    def __init__(
        self, name: str, load: Callable[[str], Model], device: str, digest: str | None = None
    ) -> None:
        self.name, self.device, self.digest, self._load = name, device, digest, load
        self._loading, self._loaded = threading.Lock(), list[Model]()
        self._layouts: dict[tuple[int, ...], _Layout] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, (self.name, self._load, self.device, self.digest)

    def __repr__(self) -> str:
        return f"Network({self.name!r}, device={self.device!r})"

    def on(self, device: str) -> "Network":
        return (
            self if device == self.device else Network(self.name, self._load, device, self.digest)
        )

    def __call__(self, noisy: ArrayLike, nlf: Mapping[str, ArrayLike]) -> Array:
        """Denoise planes (channel, y, x), or one plane."""
        planes = np.asarray(noisy, np.float32)
        if planes.ndim == 2:
            return np.asarray(self(planes[None], nlf)[0])
        shapes = self.model().shapes
        inputs = [planes, _variance(planes, nlf)] if len(shapes) == 2 else [planes]
        height, width = shapes[0][2:]
        if (height or np.inf) >= planes.shape[1] and (width or np.inf) >= planes.shape[2]:
            return self._run(inputs)
        # Exported for one size, which is smaller than these planes.
        sides = height or planes.shape[1], width or planes.shape[2]
        margin, whole = min(sides) // _MARGINS_A_SIDE, Box.whole(planes.shape)
        step = sides[0] - overlap(margin), sides[1] - overlap(margin)
        shares = (
            (
                tile.kept,
                tile.weighted(self._run([part[tile.read.within(whole)] for part in inputs])),
            )
            for tile in overlapping_tiles(planes.shape, step, margin)
        )
        return add_up(whole, planes.shape[:1], shares)

    def takes(self, channels: int) -> bool:
        """Whether it runs on so many channels. One that cannot be loaded raises."""
        self.model()
        try:
            self(np.full((channels, _TRIAL_SIDE, _TRIAL_SIDE), 0.5), {"sigma": 0.01})
        except DndxError:
            return False
        return True

    def model(self) -> Model:
        with self._loading:
            if not self._loaded:
                self._loaded.append(self._checked_model())
            return self._loaded[0]

    def _checked_model(self) -> Model:
        try:
            model = self._load(self.device)
        except Exception as error:
            raise DndxError(
                f"{self.name} cannot be loaded on the device {self.device}: {_summary(error)}"
            ) from error
        if len(model.shapes) not in (1, 2) or len(model.shapes[0]) != len(ANY_SHAPE):
            raise DndxError(
                f"{self.name} has inputs of the shapes {list(model.shapes)}. Give a network whose "
                "input is (1, channel, y, x), with a noise map as its second if it needs one."
            )
        return model

    def _run(self, inputs: Sequence[Array]) -> Array:
        shape, errors = inputs[0].shape, []
        for layout in [self._layouts[shape]] if shape in self._layouts else _layouts(len(inputs)):
            parts = range(shape[0]) if layout.each_plane_alone else [slice(None)]
            try:
                results = [self._run_padded([i[part] for i in inputs], layout) for part in parts]
            except Exception as error:
                errors.append(error)
            else:
                self._layouts[shape] = layout
                return np.concatenate(results)
        raise DndxError(
            f"fails on an input of shape {(1, *shape)}, padded or not: {_summary(errors[0])}"
        ) from errors[0]

    def _run_padded(self, inputs: Sequence[Array], layout: _Layout) -> Array:
        model, (height, width) = self.model(), inputs[0].shape[-2:]
        batch, _, *fixed = model.shapes[0]
        padding = [
            (0, side - size if side else -size % layout.multiple)
            for side, size in zip(fixed, (height, width), strict=True)
        ]
        given = [
            np.pad(part.reshape(1, -1, height, width), [(0, 0), (0, 0), *padding], "reflect")
            for part in inputs
        ]
        if len(given) == 2:
            wanted = (None, 1, None, None) if layout.one_noise_plane else model.shapes[1]
            given[1] = _noise_map(given[1], wanted)
        if batch and batch > 1:  # exported with a batch of training examples
            given = [np.repeat(part, batch, axis=0) for part in given]
        result = np.asarray(model.run(given))
        if result.shape != given[0].shape:
            raise ValueError(f"it returned the shape {result.shape}")
        return result[0, :, :height, :width]


def import_extra(module: str, extra: str, user: object) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DndxError(
            f"{user} needs the package {module} ({error}). Install it with: "
            f'pip install "dndx[{extra}]"'
        ) from error


def _layouts(inputs: int) -> Iterator[_Layout]:
    choices = (False, True), (False, True)[:inputs], _MULTIPLES
    return itertools.starmap(_Layout, itertools.product(*choices))


def _variance(planes: Array, nlf: Mapping[str, ArrayLike]) -> Array:
    """Of the noise at each pixel, for which the noisy intensity must stand in."""
    given = {key: np.reshape(nlf[key], (-1, 1, 1)) for key in ("a", "b", "sigma") if key in nlf}
    b = given["b"] if "b" in given else given["sigma"] ** 2
    return np.asarray(noise_variance(planes, given.get("a", 0), b), np.float32).clip(min=0)


def _noise_map(variance: Array, shape: Shape) -> Array:
    """σ in the `shape` that a network declares: over an axis that it lacks, the mean."""
    lengths = (*shape, *[1] * (variance.ndim - len(shape)))
    mean = variance.mean(tuple(axis for axis, n in enumerate(lengths) if n == 1), keepdims=True)
    return np.asarray(np.sqrt(mean).reshape(mean.shape[: len(shape)]))


def _summary(error: Exception) -> str:
    """TorchScript puts a traceback before its cause, and ONNX Runtime breaks lines."""
    lines = str(error).strip().splitlines()
    text = lines[-1] if "Traceback" in str(error) else " ".join(" ".join(lines).split())
    return text or type(error).__name__
