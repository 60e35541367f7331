"""The image that a lens casts on a sensor, which can be sampled at any shift and rotation.

The scene is blurred on a canvas finer than the sensor, and a spline makes one continuous image of
it. Every frame samples that image anew. No plane is interpolated from another, so shifts are exact
and the aliasing of a real mosaic is all there.
"""

import numpy as np
from scipy import fft, ndimage

from dndx.kernels.types import Array
from dndx.simulation.options import Sensor

MARGIN = 12  # sensor pixels of canvas before the frame's first; the canvas repeats beyond its end
_SAMPLED_ROWS = 256  # rows sampled at a time, to bound the memory that coordinates take
_DECIMALS = 10  # of an intensity; in black parts, further ones would be the FFT's rounding errors


class OpticalImage:
    """A (3, y, x) canvas in linear sRGB, as a sensor's colours see it through the lens."""

    def __init__(self, canvas: Array, sensor: Sensor) -> None:
        self._cfa, self._fine = sensor.colour_filter, sensor.oversampling
        self._shape = canvas.shape[1:]
        rows, columns = fft.fftfreq(self._shape[0]), fft.rfftfreq(self._shape[1])
        transfer = np.outer(_transfer(rows, sensor), _transfer(columns, sensor))
        self._splines = {}
        for colour in dict.fromkeys(self._cfa.colours):
            red, green, blue = sensor.response(colour)
            seen = (red * canvas[0] + green * canvas[1] + blue * canvas[2]).clip(0)
            spectrum = fft.rfft2(seen.astype(float))
            spectrum *= transfer
            self._splines[colour] = inverse_fft(spectrum, self._shape).astype(np.float32)

    def sample(
        self, shape: tuple[int, int], shift: tuple[float, float] = (0, 0), rotation: float = 0
    ) -> Array:
        """Planes (channel, *shape) of the image, turned about the frame's centre and then moved."""
        period = self._cfa.period
        # Without rotation a frame larger than the canvas repeats exactly.
        repeat = np.array(self._shape) // np.multiply(self._fine, period)
        height, width = shape if rotation else np.minimum(shape, repeat)
        planes = np.empty((len(self._cfa.sites), height, width), np.float32)
        centre = (np.multiply(shape, period) - 1) / 2
        cos, sin = np.cos(np.radians(rotation)), np.sin(np.radians(rotation))
        for plane, site, colour in zip(planes, self._cfa.sites, self._cfa.colours, strict=True):
            rows = np.arange(height) * period[0] + site[0] - centre[0] - shift[0]
            x = np.arange(width) * period[1] + site[1] - centre[1] - shift[1]
            for top in range(0, height, _SAMPLED_ROWS):
                y = rows[top : top + _SAMPLED_ROWS, None]
                if rotation:
                    source = cos * y + sin * x + centre[0], cos * x - sin * y + centre[1]
                    values = self._at(colour, *source)
                else:
                    values = self._on_grid(colour, y[:, 0] + centre[0], x + centre[1])
                plane[top : top + _SAMPLED_ROWS] = values.clip(0).round(_DECIMALS)
        padding = (0, 0), (0, shape[0] - height), (0, shape[1] - width)
        return np.pad(planes, padding, "wrap")

    def _at(self, colour: str, y: Array, x: Array) -> Array:
        places, spline = [self._on_canvas(y), self._on_canvas(x)], self._splines[colour]
        values = ndimage.map_coordinates(spline, places, float, mode="grid-wrap", prefilter=False)
        return np.asarray(values)

    def _on_grid(self, colour: str, rows: Array, columns: Array) -> Array:
        """The same where rows and columns cross, which is quicker an axis at a time."""
        values = _interpolate(self._splines[colour], self._on_canvas(rows))
        return _interpolate(values.T, self._on_canvas(columns)).T

    def _on_canvas(self, position: Array) -> Array:
        return np.asarray((position + MARGIN) * self._fine + (self._fine - 1) / 2)


def inverse_fft(spectrum: Array, shape: tuple[int, ...]) -> Array:
    """`irfft2`, in the spectrum's own memory as far as it can be."""
    spectrum = fft.ifft(spectrum, axis=0, overwrite_x=True)
    return np.asarray(fft.irfft(spectrum, shape[1], axis=1))


def _interpolate(spline: Array, rows: Array) -> Array:
    """A periodic cubic B-spline along the first axis."""
    whole = np.floor(rows).astype(int)
    t = (rows - whole)[:, None]
    weights = (1 - t) ** 3, 4 - 3 * t**2 * (2 - t), 4 - 3 * (1 - t) ** 2 * (1 + t), t**3
    values = np.zeros((len(rows), spline.shape[1]))
    for offset, weight in enumerate(weights, -1):
        values += weight / 6 * spline[(whole + offset) % len(spline)]
    return values


def _transfer(frequency: Array, sensor: Sensor) -> Array:
    """The transfer function of lens and pixel, over that of the cubic B-spline applied later."""
    fine, blur, aperture = sensor.oversampling, sensor.blur, np.ones_like(frequency)
    if sensor.binning:
        aperture = np.sinc(fine * frequency) / np.sinc(frequency)
        blur = (blur**2 - 1 / 12) ** 0.5  # a square pixel has that much of the variance
    lens = np.exp(-2 * (np.pi * blur * fine * frequency) ** 2)
    return np.asarray(lens * aperture * 3 / (2 + np.cos(2 * np.pi * frequency)))
