"""One pair as the views see it, whether it comes from a store or from a dataset."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dndx.kernels.boxes import Box
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.srgb import Colour
from dndx.kernels.types import Array
from dndx.sources.pairing import Pair
from dndx.store.captures import CaptureFrame
from dndx.store.pairs import StoredPair
from dndx.store.store import Store
from dndx.truth.prediction import Sensor
from dndx.views.orientation import Orientation

Read = Callable[[Box], Array]  # planes (channel, y, x) of a box within the frame


@dataclass(frozen=True, kw_only=True)
class PairPixels:
    """Holds readers and no pixels, so it travels to workers cheaply."""

    noisy: Read
    reference: Read
    truth: Read
    flags: Read
    shape: tuple[int, ...]
    cfa: ColourFilter
    colour: Colour | None
    orientation: Orientation
    noise: Array  # (channel, 2)
    clip: Array
    nominal_gain: float
    alpha1: Array
    alpha2: Array
    shift: Array  # y, x in sensor pixels

    @classmethod
    def stored(cls, store: Store, pair: StoredPair) -> "PairPixels":
        noisy, summary = pair.noisy, pair.summary
        return cls(
            noisy=CaptureFrame(store, noisy).read,
            reference=CaptureFrame(store, pair.references[0]).read,  # the one that α and shift fit
            truth=pair.ground_truth.read,
            flags=pair.flags.read,
            shape=noisy.shape,
            cfa=noisy.colour_filter,
            colour=Colour.of(noisy.colour_filter, noisy.white_balance, noisy.colour_matrix),
            orientation=Orientation(noisy.orientation),
            noise=summary.noise,
            clip=noisy.clip,
            nominal_gain=Pair(noisy, pair.references).nominal_gain,
            alpha1=summary.alpha1,
            alpha2=summary.alpha2,
            shift=np.nan_to_num(summary.shift),
        )

    @property
    def size(self) -> tuple[int, int]:
        """Rows and columns of the sensor."""
        return self.shape[1] * self.cfa.period[0], self.shape[2] * self.cfa.period[1]

    def sensor(self) -> Sensor:
        return Sensor(self.cfa, self.shape, self.noise, self.clip)
