"""A piece of two frames that show the same part of the scene."""

from dataclasses import dataclass

import numpy as np

from dndx.kernels.boxes import Box
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array

MARGIN = 8


@dataclass(frozen=True)
class Window:
    """Float32 planes (channel, y, x) of `box` and `MARGIN` pixels around it.

    The reference is moved by whole plane pixels and not resampled, so its noise is untouched.
    NaN marks what is outside a frame and, in the noisy frame, what is masked. Margins belong to
    other windows: filter over them, but count only `core`.
    """

    reference: Array
    noisy: Array
    box: Box
    offset: tuple[int, int]  # plane pixels by which the reference was moved
    cfa: ColourFilter
    reference_clip: Array  # (channel, 2): at or beyond these intensities a pixel is censored
    noisy_clip: Array

    @property
    def core(self) -> tuple[slice, slice]:
        """The index of `box` in a plane."""
        return np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]

    @property
    def centre(self) -> Array:
        """(y, x) on the sensor."""
        middle = np.add(self.box[:2], self.box[2:]) / 2
        return np.asarray(middle * self.cfa.period - 0.5)
