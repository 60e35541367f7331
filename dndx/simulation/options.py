"""What can be chosen about a simulated sensor, and about what changes between two frames."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dndx.calibration.camera import Camera
from dndx.errors import UsageError
from dndx.formats.dng import XYZ_TO_CAMERA
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.srgb import SRGB_TO_XYZ
from dndx.kernels.types import Array
from dndx.limits import LIMITS, check_limits

OVERSAMPLING = 2  # by default; behind a soft lens a finer canvas changes nothing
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
    """A sensor behind a lens, with the flaws that all its frames share.

    Parameters
    ----------
    cfa
        The colour filter, such as "RGGB", "mono" or "xtrans".
    black_level, white_level
        In counts.
    blur
        σ in pixels of the blur of lens and pixel together. A sharp lens has about 0.55.
    binning
        Each pixel is a square of this many canvas pixels a side. Give 4 or 6 for a sharp lens, or
        to bin a raw file. By default the canvas is twice as fine and the blur is one Gaussian.
    clip_at_black
        Keep no values below black, as in the paper's model. Most sensors keep them.
    xyz_to_camera, neutral
        The colour matrix, and the camera's response to grey.
    gain_spread
        Standard deviation of the pixels' fixed gains; 0.005 is 0.5%.
    row_noise
        σ of an offset that each row gets anew in each frame, over the square root of β2.
    dead_pixels
        The share of pixels that always give the lowest count.
    saturation, saturation_spread
        The intensity at which the response levels off softly, and its relative standard deviation
        between pixels.
    gamma
        Intensities are raised to 1 / `gamma` before they are stored.
    """

    cfa: str = "RGGB"
    black_level: int = 512
    white_level: int = 16383
    blur: float = 0.9
    binning: int | None = None
    clip_at_black: bool = False
    xyz_to_camera: tuple[tuple[float, ...], ...] = XYZ_TO_CAMERA
    neutral: tuple[float, float, float] = (0.5, 1.0, 0.65)
    gain_spread: float = 0.0
    row_noise: float = 0.0
    dead_pixels: float = 0.0
    saturation: float | None = None
    saturation_spread: float = 0.0
    gamma: float = 1.0

    def __post_init__(self) -> None:
        ColourFilter.parse(self.cfa)
        check_limits(blur=self.blur, binning=self.binning)
        if not 0 <= self.black_level < self.white_level <= 65535:
            raise UsageError(
                f"Black {self.black_level} and white {self.white_level} do not fit a 16-bit "
                "sensor. Give 0 <= black < white <= 65535."
            )
        if self.binning is not None and self.binning % 1:
            raise UsageError(f"binning is {self.binning}. Give a whole number.")
        _check_range(self, 0, 0.2, "gain_spread", "saturation_spread")
        _check_range(self, 0, 1, "dead_pixels")
        _check_range(self, 0, 100, "row_noise")
        _check_range(self, 0.1, 1, "saturation")
        _check_range(self, 0.1, 10, "gamma")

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
    def oversampling(self) -> int:
        """Canvas pixels along one pixel of the sensor."""
        return int(self.binning or OVERSAMPLING)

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
            return np.array(SRGB_TO_XYZ[1], np.float32)
        to_camera = np.array(self.xyz_to_camera) @ SRGB_TO_XYZ
        to_camera *= (self.neutral / to_camera.sum(axis=1))[:, None]
        return np.asarray(_TRANSMISSION[colour] @ to_camera, np.float32)

    def counts(self, planes: Array) -> Array:
        """The uint16 mosaic that a frame's planes stand for."""
        counts = [np.rint(plane * self.span + self.black_level).astype("u2") for plane in planes]
        return self.colour_filter.merge(np.stack(counts))


@dataclass(frozen=True, kw_only=True)
class Changes:
    """How the noisy frame's latent image differs from the reference's. By default it does not.

    Latent noisy = (`gain`·reference + `offset`) / `exposure_ratio`, after the reference is moved.

    Parameters
    ----------
    gain, offset, exposure_ratio
        See above.
    shift, rotation
        The reference is turned about its centre (degrees, anticlockwise) and then moved (y and x,
        in sensor pixels).
    drift
        Mean magnitude of a smooth pattern that is added to each reference, as in the paper.
    lighting
        The same for a pattern that scales its light; 0.02 is 2%.
    cloud
        The share of the light that a soft shadow takes from about half of each reference.
    hot_pixels
        Their share of the references' pixels.
    moved_object
        A ball is elsewhere in the references.
    shake
        Pixels that each reference moves during its exposure, in a direction of its own.
    bend
        The references respond with y·(1 - `bend`·y).
    reference_blur, vignetting
        Another aperture: the references' blur, and the share of light that their corners lose.
    flicker, flicker_period
        The noisy frame's light is 1 + `flicker`·sin(2π·row / `flicker_period`).
    dual_iso
        Every second pair of the noisy frame's rows is amplified this many times less.
    """

    gain: float = 1.0
    offset: float = 0.0
    shift: tuple[float, float] = (0.0, 0.0)
    rotation: float = 0.0
    exposure_ratio: float = 1.0
    drift: float = 0.0
    lighting: float = 0.0
    cloud: float = 0.0
    hot_pixels: float = 0.0
    moved_object: bool = False
    shake: float = 0.0
    bend: float = 0.0
    reference_blur: float | None = None
    vignetting: float = 0.0
    flicker: float = 0.0
    flicker_period: float = 100.0
    dual_iso: float = 1.0

    def __post_init__(self) -> None:
        limited = {name: value for name, value in vars(self).items() if name in LIMITS}
        check_limits(**limited | {"shift": tuple(self.shift)})
        _check_range(self, 0, 1, "cloud", "vignetting", "flicker")
        _check_range(self, -0.5, 0.5, "bend")
        _check_range(self, 0, 50, "shake")
        _check_range(self, *LIMITS["blur"], "reference_blur")
        _check_range(self, 1, np.inf, "flicker_period", "dual_iso")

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


def _check_range(options: Sensor | Changes, low: float, high: float, *names: str) -> None:
    for name in names:
        value = getattr(options, name)
        if value is not None and not low <= value <= high:
            raise UsageError(f"{name} is {value}. Give a value from {low} to {high}.")
