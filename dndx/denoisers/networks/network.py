"""A network as a denoiser: it gets the planes that it learned on, and its result is undone."""

import copy
import hashlib
import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dndx.denoisers.networks.description import Description
from dndx.denoisers.networks.model import Model, TrainingModeError, noise_named, summary
from dndx.denoisers.networks.tensors import NoiseMap, Tensors, tensors_for
from dndx.errors import DndxError
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.flips import mirrored_axes
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array

_RGGB = ColourFilter.parse("RGGB")
_TRIAL_SIDE = 64


class Network:
    """`load(source, device)` is called once in each process.

    `source` is the content of a model file, or else the user's module or function.
    """

    all_channels = True

    def __init__(
        self,
        name: str,
        load: Callable[[Any, str], Model],
        source: Any,
        *,
        is_file: bool = False,
        thread_safe: bool = False,
    ) -> None:
        self.name, self.source, self.device, self._load = name, source, "cpu", load
        self.thread_safe = thread_safe
        self.description: Description | None = None
        self._file_digest = hashlib.sha256(source).hexdigest() if is_file else None
        self._unload()

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_lock", "_loaded", "_tensors")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._unload()

    def __repr__(self) -> str:
        return f"Network({self.name!r}, device={self.device!r})"

    @property
    def reading(self) -> Description:
        """Its description, or else the defaults."""
        return self.description or Description()

    @property
    def digest(self) -> str | None:
        """Of a model's files and of how they are read."""
        text = f"{self._file_digest} {self.reading.stated()}"
        return self._file_digest and hashlib.sha256(text.encode()).hexdigest()[:16]

    def on(self, device: str) -> "Network":
        if device == self.device:
            return self
        moved = copy.copy(self)
        moved.device = device
        return moved

    def described(self, description: Description, name: str | None = None) -> "Network":
        """It shares the loaded model."""
        other = copy.copy(self)
        vars(other).update(vars(self), description=description, name=name or self.name)
        return other

    def __call__(
        self,
        noisy: ArrayLike,
        nlf: Mapping[str, ArrayLike],
        *,
        cfa: ColourFilter | None = None,
        white_balance: ArrayLike | None = None,
    ) -> Array:
        """Denoise planes (channel, y, x), or one plane. Four are RGGB unless `cfa` says otherwise.

        `white_balance` is the camera's. A network that returns sRGB gives a picture (y, x, 3).
        """
        planes, reading = np.asarray(noisy, np.float32), self.reading
        if planes.ndim == 2:
            return np.asarray(self(planes[None], nlf)[0])
        cfa = cfa or (_RGGB if len(planes) == 4 else None)
        tensors, order = self.tensors(planes.shape), self._order(len(planes))
        axes = self.mirrored_axes(planes.shape, cfa)
        gains = reading.scale * self._white_balance(order, white_balance)
        reach = max(map(abs, reading.shift))

        def as_learned(values: Array) -> Array:
            values = np.flip(np.broadcast_to(values, planes.shape)[order], axes).astype(np.float32)
            return np.pad(values, [(0, 0), (reach, reach), (reach, reach)], "reflect")

        noise = [(as_learned(m), power) for m, power in self._noise(planes, nlf, gains, tensors)]
        result = tensors.run(as_learned(planes * gains), noise)
        factor = result.shape[1] // (planes.shape[1] + 2 * reach)
        top, left = (factor * (reach + shift) for shift in reading.shift)
        result = result[:, top:, left:][:, : factor * planes.shape[1], : factor * planes.shape[2]]
        result = np.flip(result, axes) / np.float32(reading.gain)
        if reading.returns and (factor > 1) != (reading.returns in ("rgb", "srgb")):
            raise DndxError(
                f"returns {len(result)} channels at {factor} times the planes' size, which does "
                f"not fit `returns: {reading.returns}`"
            )
        if reading.returns == "srgb":
            return np.moveaxis(result, 0, 2) / np.float32(reading.scale)
        result = _sampled(result, cfa) if factor > 1 else result[np.argsort(order)]
        return np.asarray(planes - result / gains if reading.returns == "noise" else result / gains)

    def mirrored_axes(self, shape: tuple[int, ...], cfa: ColourFilter | None) -> tuple[int, ...]:
        """Those along which it gets these planes mirrored. One plane alone has no layout."""
        if cfa is None or self.tensors(shape).each_plane_alone:
            return ()
        return mirrored_axes(cfa, self.reading.bayer)

    def takes(self, channels: int) -> bool:
        """Whether it runs on so many channels. One that cannot be loaded raises."""
        self.model()
        try:
            self._order(channels)
            self.tensors((channels, _TRIAL_SIDE, _TRIAL_SIDE))
        except DndxError:
            return False
        return True

    def model(self) -> Model:
        with self._lock:
            if not self._loaded:
                self._loaded.append(self._checked_model())
            return self._loaded[0]

    def tensors(self, shape: tuple[int, ...]) -> Tensors:
        model, reading = self.model(), self.reading
        key = shape[0], reading.layout, reading.multiple
        with self._lock:
            if key not in self._tensors:
                self._tensors[key] = tensors_for(model, shape, reading.layout, reading.multiple)
        found = self._tensors[key]
        return found if reading.output is None else replace(found, output=reading.output)

    def _unload(self) -> None:
        self._lock, self._loaded = threading.Lock(), list[Model]()
        self._tensors: dict[tuple[Any, ...], Tensors] = {}

    def _checked_model(self) -> Model:
        try:
            model = self._load(self.source, self.device)
        except TrainingModeError as error:
            raise DndxError(
                f"{self.name} was exported in training mode, in which its {error} gives other "
                "results. Call model.eval() and export it again."
            ) from None
        except Exception as error:
            raise DndxError(
                f"{self.name} cannot be loaded on the device {self.device}: {summary(error)}"
            ) from error
        shapes = {entry.name: entry.shape for entry in model.inputs}
        unnamed = [entry for entry in model.others if not noise_named(entry.name)]
        is_told = len(unnamed) < 2 or model.noise or isinstance(self.reading.noise, tuple)
        if not shapes or len(model.picture.shape or range(4)) != 4 or not is_told:
            raise DndxError(
                f"{self.name} has the inputs {shapes}. One must take the planes as (1, channel, y, "
                "x) or (1, y, x, channel), and if several take the noise, a description must say "
                "how, as in `noise: [beta1, beta2]`."
            )
        return model

    def _order(self, channels: int) -> list[int]:
        order = self.reading.order or list(range(channels))
        if len(order) != channels:
            raise DndxError(f"takes the channels {self.reading.channels}, and got {channels}")
        return order

    def _white_balance(self, order: list[int], cameras: ArrayLike | None) -> Array:
        """(channel, 1, 1), in our order of channels. An sRGB picture is balanced already."""
        stated, gains = self.reading.white_balance, np.ones(len(order), np.float32)
        if stated is None or len(order) in (1, 3):
            pass
        elif stated == "camera":
            if cameras is None:
                raise DndxError(
                    "wants the camera's white balance, which this frame lacks; state the gains in "
                    "its description, as in `white_balance: [2, 1, 1, 1.5]`"
                )
            gains[:] = cameras
        elif len(order) != 4:
            raise DndxError(f"has a white balance for Bayer planes, and got {len(order)} channels")
        elif len(stated) == 3:
            gains[:] = np.take(stated, [0, 1, 1, 2])
        else:
            gains[order] = stated
        return gains[:, None, None]

    def _noise(
        self, planes: Array, nlf: Mapping[str, ArrayLike], gains: Array, tensors: Tensors
    ) -> list[NoiseMap]:
        """For each input that is told the noise, in the units of the planes times `gains`."""
        names = [""] if tensors.noise_planes else [entry.name for entry in tensors.model.others]
        stated = self.reading.noise or tensors.model.noise
        kinds = (stated,) if isinstance(stated, str) else stated
        kinds = kinds or tuple(noise_named(name) or "sigma" for name in names)
        if len(kinds) != len(names):
            raise DndxError(f"has {len(names)} inputs for the noise, and `noise` lists {kinds}")
        if not kinds:
            return []
        given = {key: np.reshape(nlf[key], (-1, 1, 1)) for key in ("a", "b", "sigma") if key in nlf}
        a, b = given.get("a", np.zeros(1)), given["b"] if "b" in given else given["sigma"] ** 2
        # The noisy intensity must stand in for the true one.
        variance = noise_variance(planes, a, b).clip(min=0) * gains**2
        uniform = np.sqrt(variance.mean((1, 2), keepdims=True))
        maps = {
            "sigma": (np.sqrt(variance), 2),
            "variance": (variance, 1),
            "uniform": (given["sigma"] * gains if "sigma" in given else uniform, 2),
            "beta1": (a * gains, 1),
            "beta2": (b * gains**2, 1),
        }
        return [maps[kind] for kind in kinds]


def _sampled(rgb: Array, cfa: ColourFilter | None) -> Array:
    """The planes that the sensor would have recorded of a picture (3, y, x)."""
    if cfa is None or not cfa.is_bayer:
        raise DndxError(f"demosaics Bayer planes, and the colour filter is {cfa}")
    sites = zip(cfa.colours, cfa.sites, strict=True)
    return np.stack([rgb["RGB".index(colour), i::2, j::2] for colour, (i, j) in sites])
