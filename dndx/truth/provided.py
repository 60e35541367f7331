"""A data set's own ground truth, taken as it is."""

from collections.abc import Sequence

import numpy as np

from dndx.graphs.frames import Reader
from dndx.graphs.tasks import Delayed
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.flags import OUTSIDE
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.truth.methods import FitResult, PairInputs, Predicted

LAST_PASS = "copy"


def halo(cfa: ColourFilter) -> tuple[int, int]:
    return 0, 0


def plan(inputs: Sequence[PairInputs], model: Delayed) -> Delayed:
    return [ProvidedPrediction(inputs[0].pair.noisy.shape[0], inputs[0].pair.sensor_size)]


class ProvidedPrediction:
    def __init__(self, channels: int, size: tuple[int, int]) -> None:
        self.fit = FitResult(
            references=(0,),
            alpha1=np.ones(channels),
            alpha2=np.zeros(channels),
            motion=Motion([0, 0], size),
            is_black=False,
            noise_error=np.full((channels, 2), np.nan),  # nobody knows
            leak=0.0,
        )

    def predict(self, references: Sequence[Reader], noisy: Array, box: Box) -> Predicted:
        """The truth itself, not its clipped mean: the way there and back would change it."""
        truth = references[0].read(box)
        return Predicted(truth, np.isnan(truth) * np.uint8(OUTSIDE), 1)
