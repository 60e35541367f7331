"""What can be chosen about a simulated sensor, and about what changes between two frames."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dndx.calibration.camera import Camera
from dndx.errors import UsageError
from dndx.formats.dng import XYZ_TO_CAMERA
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array

_SHARPEST = 0.3  # a pixel's own aperture blurs about this much
_SRGB_TO_XYZ = ((0.4124, 0.3576, 0.1805), (0.2126, 0.7152, 0.0722), (0.0193, 0.1192, 0.9505))
# What each filter lets through of the camera's red, green and blue.
_TRANSMISSION = {
    "R": (1.0, 0.0, 0.0),
    "G": (0.0, 1.0, 0.0),
    "B": (0.0, 0.0, 1.0),
    "C": (0.0, 0.6, 0.6),
    "M": (0.8, 0.0, 0.8),
    "Y": (0.6, 0.7, 0.0),
    "E": (0.0, 0.7, 0.3),
    "W": (0.5, 0.6, 0.3),
}


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """A sensor behind a lens. Levels are in counts, and `blur` is a Gaussian's σ in pixels."""

    cfa: str = "RGGB"
    black_level: int = 512
    white_level: int = 16383
    blur: float = 0.9
    clip_at_black: bool = False  # as in the paper's model; most sensors keep values below black
    xyz_to_camera: tuple[tuple[float, ...], ...] = XYZ_TO_CAMERA
    neutral: tuple[float, float, float] = (0.5, 1.0, 0.65)  # the camera's response to grey

    def __post_init__(self) -> None:
        ColourFilter.parse(self.cfa)
        if not _SHARPEST <= self.blur < np.inf:
            raise UsageError(f"The lens blur is {self.blur}. Give at least {_SHARPEST} pixels.")
        if not 0 <= self.black_level < self.white_level <= 65535:
            raise UsageError(
                f"Black {self.black_level} and white {self.white_level} do not fit a 16-bit "
                "sensor. Give 0 <= black < white <= 65535."
            )

    @classmethod
    def of(cls, camera: Camera, **overrides: Any) -> Self:
        """The sensor of a camera file, with the defaults for whatever that does not state."""
        stated: dict[str, Any] = {"cfa": camera.cfa}
        if camera.black_level is not None and camera.white_level is not None:
            stated["black_level"] = round(float(np.mean(camera.black_level)))
            stated["white_level"] = round(camera.white_level)
        if np.shape(camera.xyz_to_camera or ()) == (3, 3):
            stated["xyz_to_camera"] = camera.xyz_to_camera
        gains = dict(zip(camera.colour_filter.colours, camera.white_balance or (), strict=False))
        if all(gains.get(colour) for colour in "RGB"):
            stated["neutral"] = tuple(1 / gains[colour] for colour in "RGB")
        return cls(**stated | overrides)

    @property
    def colour_filter(self) -> ColourFilter:
        return ColourFilter.parse(self.cfa)

    @property
    def span(self) -> int:
        """Counts from black to white."""
        return self.white_level - self.black_level

    @property
    def clip(self) -> tuple[float, float]:
        """The lowest and the highest intensity that a frame can hold."""
        return 0.0 if self.clip_at_black else -self.black_level / self.span, 1.0

    def response(self, colour: str) -> Array:
        """Weights of linear sRGB in one colour of the filter."""
        if self.colour_filter.period == (1, 1):
            return np.array(_SRGB_TO_XYZ[1], np.float32)
        to_camera = np.array(self.xyz_to_camera) @ _SRGB_TO_XYZ
        to_camera *= (self.neutral / to_camera.sum(axis=1))[:, None]
        return np.asarray(_TRANSMISSION[colour] @ to_camera, np.float32)

    def counts(self, planes: Array) -> Array:
        """The uint16 mosaic that a frame's planes stand for."""
        counts = [np.rint(plane * self.span + self.black_level).astype("u2") for plane in planes]
        return self.colour_filter.merge(np.stack(counts))


@dataclass(frozen=True, kw_only=True)
class Changes:
    """How the noisy frame's latent image differs from the reference's. By default it does not.

    Latent noisy = (`gain`·reference + `offset`) / `exposure_ratio`, after the reference is turned
    about its centre by `rotation` (degrees, anticlockwise) and moved by `shift` (y and x, in sensor
    pixels). The rest are flaws of the reference.
    """

    gain: float = 1.0
    offset: float = 0.0
    shift: tuple[float, float] = (0.0, 0.0)
    rotation: float = 0.0
    exposure_ratio: float = 1.0
    drift: float = 0.0  # mean magnitude of a smooth pattern that is added, as in the paper
    lighting: float = 0.0  # the same for a pattern that scales the light; 0.02 is 2%
    hot_pixels: float = 0.0  # share of all pixels
    moved_object: bool = False

    def __post_init__(self) -> None:
        if not (self.gain > 0 and self.exposure_ratio > 0 and 0 <= self.hot_pixels <= 1):
            raise UsageError(
                f"Gain {self.gain} and exposure ratio {self.exposure_ratio} must be positive, "
                f"and the share of hot pixels, {self.hot_pixels}, between 0 and 1."
            )

    @classmethod
    def random(cls, seed: int | np.random.Generator, **overrides: Any) -> Self:
        """Gain, offset, shift and drift as section 5.1 of the paper draws them."""
        rng = np.random.default_rng(seed)
        gain, offset, y, x = rng.normal((1, 0, 0, 0), (0.05, 0.0025, 0.5, 0.5)).tolist()
        return replace(cls(gain=gain, offset=offset, shift=(y, x), drift=0.001), **overrides)

    @property
    def alpha1(self) -> float:
        return self.gain / self.exposure_ratio

    @property
    def alpha2(self) -> float:
        return self.offset / self.exposure_ratio
