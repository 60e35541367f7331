"""A simulated camera pointed at one scene, from which any number of frames can be taken."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from dndx.errors import UsageError
from dndx.kernels.types import Array
from dndx.limits import check_simulated_shape
from dndx.simulation.kernels.draws import draw_noisy
from dndx.simulation.optics import MARGIN, OpticalImage
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.scenes import Scene, draw_scene, is_picture, with_object

_LARGEST_CANVAS = (1080, 1536)  # sensor pixels; larger frames repeat a procedural scene
_SMALLEST_FRAME = 24  # LibRaw opens nothing smaller
_DRIFT_WAVELENGTH = 1500  # sensor pixels, for frames smaller than this
_CLOUD_WAVELENGTH = 500  # sensor pixels; the shadow's edge is then about 60 wide
_KNEE = 24  # sharpness of soft saturation: the response is 1% short at 0.95 of the level
_NOISE_ROWS = 128  # rows of noise drawn at a time, so that the temporaries stay in cache
_UNCHANGED = Changes()


class SimulatedCamera:
    """`shape` is in sensor pixels, and is trimmed to whole periods of the colour filter.

    Of the `changes`, a moved object and the references' blur count: they need images of their own.
    """

    def __init__(
        self,
        scene: Scene,
        shape: tuple[int, int],
        sensor: Sensor,
        rng: np.random.Generator,
        changes: Changes = _UNCHANGED,
    ) -> None:
        check_simulated_shape(shape)
        if min(shape) < _SMALLEST_FRAME:
            raise UsageError(f"A frame of {shape} is too small: give {_SMALLEST_FRAME} or more.")
        self.sensor = sensor
        period, fine = sensor.colour_filter.period, sensor.oversampling
        self.shape = (len(sensor.colour_filter.sites), shape[0] // period[0], shape[1] // period[1])
        scenery, self._flaws, self._noise = rng.spawn(3)
        # A stream for each disturbance, so that switching one on leaves all else as it was.
        self._gains, self._wells, self._dead, self._rows, self._shakes, self._clouds = (
            self._noise.spawn(6)
        )
        size = np.add(shape, 2 * MARGIN)
        size = size if is_picture(scene) else np.minimum(size, _LARGEST_CANVAS)
        height, width = (np.ceil(size / period).astype(int) * period * fine).tolist()
        before = after = draw_scene(scene, (height, width), fine, scenery)
        self._footprint: OpticalImage | None = None
        if changes.moved_object:
            radius = 0.09 * min(height, width)
            y, x = scenery.uniform(0.35, 0.5, 2) * (height, width)
            before, was = with_object(before, (y, x), radius)
            after, now = with_object(after, (y + radius, x + 2 * radius), radius)
            swept = np.broadcast_to(np.float32(was | now), before.shape)
            self._footprint = OpticalImage(swept, sensor)
        self._before = self._after = OpticalImage(after, sensor)
        if changes.moved_object or changes.reference_blur:
            blurred = replace(sensor, blur=changes.reference_blur or sensor.blur)
            self._before = OpticalImage(before, blurred)

    def latent(self, changes: Changes, phase: float = 0.0) -> Array:
        """The light that the noisy frame gathers. `phase` is the flicker's, in cycles."""
        light = self._after.sample(self.shape[1:], changes.shift, changes.rotation)
        light *= np.float32(changes.alpha1)
        light *= self._bands(changes, phase) * self.pixel_gain
        return light

    def noisy(
        self, light: Array, noise: ArrayLike, changes: Changes, read: Array | None = None
    ) -> tuple[Array, Array]:
        """The noisy frame of this light, and the same without its noise, clipped at white."""
        gain = self._row_gain(changes)
        latent = self._respond(light * gain).clip(0, 1)
        return self.record(light, noise, gain=gain, read=read), latent

    def reference(
        self,
        noise: ArrayLike,
        changes: Changes,
        shift: tuple[float, float] = (0, 0),
        *,
        phase: float | None = None,
        read: Array | None = None,
    ) -> Array:
        """A reference with the flaws in `changes`. `shift` is from the first reference.

        With a `phase` of the flicker it is a frame of a burst, exposed as the noisy frame is.
        """
        light = self._shaken(shift, changes.shake)
        extent = np.multiply(self.shape[1:], self.sensor.colour_filter.period)
        pattern = self._smooth_pattern(max(*extent, _DRIFT_WAVELENGTH), self._flaws)
        light *= 1 + np.float32(changes.lighting) * pattern
        if changes.cloud:
            shadow = ndtr(2 * self._smooth_pattern(_CLOUD_WAVELENGTH, self._clouds), dtype=float)
            light *= 1 - changes.cloud * shadow
        if changes.vignetting:
            y, x = (
                np.linspace(-n, n, size) for n, size in zip(extent, self.shape[1:], strict=True)
            )
            light *= 1 - changes.vignetting * (y[:, None] ** 2 + x**2) / (extent @ extent)
        gain: Array | float = 1.0
        if phase is not None:
            light *= self._bands(changes, phase)
            gain = self._row_gain(changes)
        light *= self.pixel_gain
        if changes.bend:
            light *= 1 - changes.bend * light.clip(0, 1)
        if changes.hot_pixels:
            where, excess = self._hot_pixels(changes.hot_pixels)
            light.flat[where] += excess
        bias = (changes.drift * pattern - changes.offset) / changes.gain
        return self.record(light, noise, bias, gain, read)

    def record(
        self,
        light: Array,
        noise: ArrayLike,
        bias: Array | float = 0.0,
        gain: Array | float = 1.0,
        read: Array | None = None,
    ) -> Array:
        """Add noise, then round to counts and clip. Rounding takes its share out of β2.

        Planes of `read` noise take the place of the Gaussian's.
        """
        sensor, frame = self.sensor, np.empty_like(light)
        beta, span = per_channel(noise, len(light)), sensor.span
        bias = np.broadcast_to(np.asarray(bias, np.float32), light.shape[1:])
        gain = np.broadcast_to(np.asarray(gain, np.float32), (*light.shape[:2], 1))
        row_offsets = self._rows.standard_normal(self._sensor_rows.max() + 1).astype(np.float32)
        for channel, (beta1, beta2) in enumerate(beta.tolist()):
            gaussian = max(beta2 - 1 / (12 * span**2), 0) if read is None else 0
            offsets = row_offsets[self._sensor_rows[channel]] * (sensor.row_noise * beta2**0.5)
            for top in range(0, light.shape[1], _NOISE_ROWS):
                rows = slice(top, top + _NOISE_ROWS)
                at = channel, rows
                noisy = draw_noisy(light[at], beta1, gaussian, self._noise) + bias[rows]
                if read is not None:
                    noisy += read[at]
                noisy = self._respond((noisy + offsets[rows]) * gain[at], at)
                frame[at] = (np.rint(noisy * span) / span).clip(*sensor.clip)
        if sensor.dead_pixels:
            frame[self.dead] = sensor.clip[0]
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
        hot.flat[self._hot_pixels(changes.hot_pixels)[0]] = True
        return hot

    @cached_property
    def dead(self) -> Array:
        """The pixels that give no signal in any frame."""
        return self._dead.random(self.shape, np.float32) < self.sensor.dead_pixels

    @cached_property
    def pixel_gain(self) -> Array:
        """Each pixel's sensitivity, which is the same in every frame."""
        return self._around_one(self.sensor.gain_spread, self._gains)

    @cached_property
    def _full_well(self) -> Array:
        spread = self._around_one(self.sensor.saturation_spread, self._wells)
        return np.broadcast_to(spread * (self.sensor.saturation or 1), self.shape)

    def _around_one(self, spread: float, rng: np.random.Generator) -> Array:
        if not spread:
            return np.ones((1, 1, 1), np.float32)
        return 1 + spread * rng.standard_normal(self.shape).astype(np.float32)

    def _respond(self, values: Array, at: tuple[int, slice] | slice = slice(None)) -> Array:
        """What the sensor makes of intensities, where it is not linear."""
        if self.sensor.saturation:
            fill = (values / self._full_well[at]).clip(0).astype(float)
            values = (values / (1 + fill**_KNEE) ** (1 / _KNEE)).astype(np.float32)
        if self.sensor.gamma != 1:
            values = np.power(values.clip(0), 1 / self.sensor.gamma, dtype=float).astype(np.float32)
        return values

    @cached_property
    def _sensor_rows(self) -> Array:
        """(channel, y, 1): the row of the sensor in which each row of a plane lies."""
        cfa = self.sensor.colour_filter
        first = np.array(cfa.sites)[:, :1, None]
        return np.asarray(first + cfa.period[0] * np.arange(self.shape[1])[:, None])

    def _bands(self, changes: Changes, phase: float) -> Array:
        cycles = self._sensor_rows / changes.flicker_period + phase
        return np.asarray(1 + changes.flicker * np.sin(2 * np.pi * cycles), np.float32)

    def _row_gain(self, changes: Changes) -> Array:
        return np.where(self._sensor_rows // 2 % 2, 1 / changes.dual_iso, 1).astype(np.float32)

    def _shaken(self, shift: tuple[float, float], length: float) -> Array:
        """The mean of the image along a straight path, by Gauss's quadrature."""
        if not length:
            return self._before.sample(self.shape[1:], shift)
        angle = self._shakes.uniform(0, np.pi)
        light = np.zeros(self.shape, np.float32)
        nodes, weights = np.polynomial.legendre.leggauss(int(2 * length) + 2)
        for along, weight in zip(nodes * length / 2, weights / 2, strict=True):
            moved = shift[0] + along * np.sin(angle), shift[1] + along * np.cos(angle)
            light += weight * self._before.sample(self.shape[1:], moved)
        return light

    def _smooth_pattern(self, wavelength: float, rng: np.random.Generator) -> Array:
        """Random long waves, with a mean of 0 and a mean magnitude of 1."""
        period = self.sensor.colour_filter.period
        waves = rng.normal(0, 2 * np.pi / wavelength, (2, 12))
        rows, columns = (
            np.exp(1j * np.outer(np.arange(size) * step, wave))
            for size, step, wave in zip(self.shape[1:], period, waves, strict=True)
        )
        weights = rng.standard_normal(24, np.float32).view(np.complex64)
        rows *= weights
        pattern = rows.real @ columns.real.T
        pattern -= rows.imag @ columns.imag.T
        pattern -= pattern.mean()
        pattern /= np.abs(pattern).mean()
        return np.asarray(pattern, np.float32)

    @cached_property
    def _hot_seed(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(int(self._flaws.spawn(1)[0].integers(2**63)))

    def _hot_pixels(self, share: float) -> tuple[Array, Array]:
        """Places and strengths, from barely warm to stuck at white; alike in every reference."""
        rng, size = np.random.default_rng(self._hot_seed), int(np.prod(self.shape))
        where = rng.choice(size, round(share * size), replace=False)
        return where, np.exp(rng.uniform(np.log(0.05), np.log(2), len(where)))


def per_channel(noise: ArrayLike, channels: int) -> Array:
    """β as (channel, 2), from that or from one (β1, β2)."""
    return np.array(np.broadcast_to(np.asarray(noise, float), (channels, 2)))
