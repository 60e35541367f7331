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


class OpticalImage:
    """A (3, y, x) canvas in linear sRGB, as a sensor's colours see it through the lens."""

    def __init__(self, canvas: Array, sensor: Sensor) -> None:
        self._cfa, self._fine = sensor.colour_filter, sensor.oversampling
        self._shape = canvas.shape[1:]
        rows, columns = fft.fftfreq(self._shape[0]), fft.rfftfreq(self._shape[1])
        transfer = np.outer(_transfer(rows, sensor), _transfer(columns, sensor))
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
                source = cos * y + sin * x + centre[0], cos * x - sin * y + centre[1]
                plane[top : top + _SAMPLED_ROWS] = self._at(colour, source)
        padding = (0, 0), (0, shape[0] - height), (0, shape[1] - width)
        return np.pad(planes, padding, "wrap")

    def _at(self, colour: str, position: tuple[Array, Array]) -> Array:
        on_canvas = [(axis + MARGIN) * self._fine + (self._fine - 1) / 2 for axis in position]
        spline = self._splines[colour]
        values = ndimage.map_coordinates(spline, on_canvas, mode="grid-wrap", prefilter=False)
        return np.asarray(values.clip(0))


def _transfer(frequency: Array, sensor: Sensor) -> Array:
    """The transfer function of lens and pixel, over that of the cubic B-spline applied later."""
    fine, blur, aperture = sensor.oversampling, sensor.blur, np.ones_like(frequency)
    if sensor.binning:
        aperture = np.sinc(fine * frequency) / np.sinc(frequency)
        blur = (blur**2 - 1 / 12) ** 0.5  # a square pixel has that much of the variance
    lens = np.exp(-2 * (np.pi * blur * fine * frequency) ** 2)
    return np.asarray(lens * aperture * 3 / (2 + np.cos(2 * np.pi * frequency)), np.float32)
