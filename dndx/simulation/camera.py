"""A lens and a sensor pointed at one scene, from which any number of frames can be taken.

The scene is blurred on a grid twice as fine as the sensor's. There it is so smooth that a spline
reproduces it between the samples, so a moved frame is a new sampling of one continuous image. No
plane is ever interpolated from another: the aliasing of a real mosaic is all there.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from dndx.errors import UsageError
from dndx.kernels.compile import Array
from dndx.kernels.noise_model import draw_noisy
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.scenes import Scene, draw_scene, is_picture, with_object

FINE = 2  # canvas pixels to a sensor pixel
MARGIN = 12  # sensor pixels of canvas before the frame's first; the canvas repeats beyond its end
_SAMPLED_ROWS = 256  # rows sampled at a time, to bound the memory that coordinates take

_LARGEST_CANVAS = (1080, 1536)  # sensor pixels; larger frames repeat a procedural scene
_SMALLEST_FRAME = 24  # LibRaw opens nothing smaller
_DRIFT_WAVELENGTH = 1500  # sensor pixels, for frames smaller than this
_NOISE_ROWS = 128  # rows of noise drawn at a time, so that the temporaries stay in cache


class OpticalImage:
    """A (3, y, x) canvas in linear sRGB, as a sensor's colours see it through the lens."""

    def __init__(self, canvas: Array, sensor: Sensor) -> None:
        self._cfa = sensor.colour_filter
        self._shape = canvas.shape[1:]
        rows, columns = fft.fftfreq(self._shape[0]), fft.rfftfreq(self._shape[1])
        transfer = np.outer(_transfer(rows, sensor.blur), _transfer(columns, sensor.blur))
        self._splines = {}
        for colour in dict.fromkeys(self._cfa.colours):
            seen = np.tensordot(sensor.response(colour), canvas, 1).clip(0)
            self._splines[colour] = fft.irfft2(fft.rfft2(seen) * transfer, self._shape)

    def sample(
        self, shape: tuple[int, int], shift: tuple[float, float] = (0, 0), rotation: float = 0
    ) -> Array:
        """Planes (channel, *shape) of the image, turned about the frame's centre and then moved."""
        period = self._cfa.period
        # Without rotation a frame larger than the canvas repeats exactly.
        repeat = [size // (FINE * step) for size, step in zip(self._shape, period, strict=True)]
        height, width = shape if rotation else np.minimum(shape, repeat)
        planes = np.empty((len(self._cfa.sites), height, width), np.float32)
        centre = (np.multiply(shape, period) - 1) / 2
        cos, sin = np.cos(np.radians(rotation)), np.sin(np.radians(rotation))
        for plane, site, colour in zip(planes, self._cfa.sites, self._cfa.colours, strict=True):
            rows = np.arange(height) * period[0] + site[0] - centre[0] - shift[0]
            x = np.arange(width) * period[1] + site[1] - centre[1] - shift[1]
            for top in range(0, height, _SAMPLED_ROWS):
                y = rows[top : top + _SAMPLED_ROWS, None]
                source = cos * y + sin * x + centre[0], cos * x - sin * y + centre[1]
                plane[top : top + _SAMPLED_ROWS] = self._at(colour, source)
        padding = (0, 0), (0, shape[0] - height), (0, shape[1] - width)
        return np.pad(planes, padding, "wrap")

    def _at(self, colour: str, position: tuple[Array, Array]) -> Array:
        on_canvas = [(axis + MARGIN) * FINE + (FINE - 1) / 2 for axis in position]
        spline = self._splines[colour]
        values = ndimage.map_coordinates(spline, on_canvas, mode="grid-wrap", prefilter=False)
        return np.asarray(values.clip(0))


def _transfer(frequency: Array, blur: float) -> Array:
    """The lens's transfer function, over that of the cubic B-spline which is applied later."""
    lens = np.exp(-2 * (np.pi * blur * FINE * frequency) ** 2)
    return np.asarray(lens * 3 / (2 + np.cos(2 * np.pi * frequency)), np.float32)


class SimulatedCamera:
    """`shape` is in sensor pixels, and is trimmed to whole periods of the colour filter."""

    def __init__(
        self,
        scene: Scene,
        shape: tuple[int, int],
        sensor: Sensor,
        rng: np.random.Generator,
        *,
        moved_object: bool = False,
    ) -> None:
        if min(shape) < _SMALLEST_FRAME:
            raise UsageError(f"A frame of {shape} is too small: give {_SMALLEST_FRAME} or more.")
        self.sensor = sensor
        period = sensor.colour_filter.period
        self.shape = (len(sensor.colour_filter.sites), shape[0] // period[0], shape[1] // period[1])
        scenery, self._flaws, self._noise = rng.spawn(3)
        size = np.add(shape, 2 * MARGIN)
        size = size if is_picture(scene) else np.minimum(size, _LARGEST_CANVAS)
        height, width = (-(-size // period) * period * FINE).tolist()
        before = after = draw_scene(scene, (height, width), FINE, scenery)
        self._footprint: OpticalImage | None = None
        if moved_object:
            radius = 0.09 * min(height, width)
            y, x = scenery.uniform(0.35, 0.5, 2) * (height, width)
            before, was = with_object(before, (y, x), radius)
            after, now = with_object(after, (y + radius, x + 2 * radius), radius)
            swept = np.broadcast_to(np.float32(was | now), before.shape)
            self._footprint = OpticalImage(swept, sensor)
        self._before = OpticalImage(before, sensor)
        self._after = OpticalImage(after, sensor) if moved_object else self._before

    def latent(self, changes: Changes) -> Array:
        """The noisy frame without its noise, not clipped."""
        light = self._after.sample(self.shape[1:], changes.shift, changes.rotation)
        light *= np.float32(changes.alpha1)
        return light

    def reference(
        self, noise: ArrayLike, changes: Changes, shift: tuple[float, float] = (0, 0)
    ) -> Array:
        """A reference with the flaws in `changes`. `shift` is from the first reference."""
        light = self._before.sample(self.shape[1:], shift)
        pattern = _smooth_pattern(self.shape[1:], self.sensor.colour_filter.period, self._flaws)
        light *= 1 + np.float32(changes.lighting) * pattern
        if changes.hot_pixels:
            where, excess = self._defects(changes.hot_pixels)
            light.flat[where] += excess
        bias = (changes.drift * pattern - changes.offset) / changes.gain
        return self.record(light, noise, bias)

    def record(self, light: Array, noise: ArrayLike, bias: Array | float = 0.0) -> Array:
        """Add noise, then round to counts and clip. Rounding takes its share out of β2."""
        span, frame = self.sensor.span, np.empty_like(light)
        beta = per_channel(noise, len(light))
        bias = np.broadcast_to(np.asarray(bias, np.float32), light.shape[1:])
        for channel, (beta1, beta2) in enumerate(beta):
            read = max(beta2 - 1 / (12 * span**2), 0)
            for top in range(0, light.shape[1], _NOISE_ROWS):
                rows = slice(top, top + _NOISE_ROWS)
                noisy = draw_noisy(light[channel, rows], beta1, read, self._noise) + bias[rows]
                frame[channel, rows] = (np.rint(noisy * span) / span).clip(*self.sensor.clip)
        return frame

    def moved(self, changes: Changes) -> Array:
        """Where, on the noisy frame's grid, the object is in either frame."""
        if self._footprint is None:
            return np.zeros(self.shape, bool)
        cover = self._footprint.sample(self.shape[1:], changes.shift, changes.rotation)
        return np.asarray(cover > cover.max(axis=(1, 2), keepdims=True) / 2)

    def hot(self, changes: Changes) -> Array:
        """The hot pixels, on the reference's grid."""
        hot = np.zeros(self.shape, bool)
        hot.flat[self._defects(changes.hot_pixels)[0]] = True
        return hot

    @cached_property
    def _defect_seed(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(int(self._flaws.spawn(1)[0].integers(2**63)))

    def _defects(self, share: float) -> tuple[Array, Array]:
        """Places and strengths, from barely warm to stuck at white; alike in every reference."""
        rng, size = np.random.default_rng(self._defect_seed), int(np.prod(self.shape))
        where = rng.choice(size, round(share * size), replace=False)
        return where, np.exp(rng.uniform(np.log(0.05), np.log(2), len(where)))


def per_channel(noise: ArrayLike, channels: int) -> Array:
    """β as (channel, 2), from that or from one (β1, β2)."""
    beta = np.asarray(noise, float)
    if beta.shape not in ((2,), (1, 2), (channels, 2)) or not (beta >= 0).all():
        raise UsageError(
            f"Noise must be (beta1, beta2), once or for each of {channels} channels, and not "
            f"negative. It is {beta.tolist()}."
        )
    return np.array(np.broadcast_to(beta, (channels, 2)))


def _smooth_pattern(
    shape: tuple[int, int], period: tuple[int, int], rng: np.random.Generator
) -> Array:
    """Random long waves, with a mean of 0 and a mean magnitude of 1."""
    extent = np.multiply(shape, period)
    waves = rng.normal(0, 2 * np.pi / max(*extent, _DRIFT_WAVELENGTH), (2, 12))
    rows, columns = (
        np.exp(1j * np.outer(np.arange(0, size, step), wave)).astype(np.complex64)
        for size, step, wave in zip(extent, period, waves, strict=True)
    )
    weights = rng.standard_normal(24, np.float32).view(np.complex64)
    pattern = ((rows * weights) @ columns.T).real
    pattern = pattern - pattern.mean()
    return np.asarray(pattern / np.abs(pattern).mean())
