"""The full-colour image that a lens throws on the sensor, and its sampling from any pose.

The scene is blurred on a grid twice as fine as the sensor's. There it is so smooth that a spline
reproduces it between the samples, so a moved frame is a new sampling of one continuous image. No
plane is ever interpolated from another: the aliasing of a real mosaic is all there.
"""

import numpy as np
from scipy import fft, ndimage

from dndx.kernels.types import Array
from dndx.simulation.options import Sensor

FINE = 2  # canvas pixels to a sensor pixel
MARGIN = 12  # sensor pixels of canvas before the frame's first; the canvas repeats beyond its end
_BAND = 256  # rows sampled at a time, to bound the memory that coordinates take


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
            for top in range(0, height, _BAND):
                y = rows[top : top + _BAND, None]
                source = cos * y + sin * x + centre[0], cos * x - sin * y + centre[1]
                plane[top : top + _BAND] = self._at(colour, source)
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
