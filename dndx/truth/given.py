"""A data set's own ground truth, taken as it is."""

import numpy as np

from dndx.graphs.frames import Reader
from dndx.graphs.tasks import Lazy, task
from dndx.kernels import flags
from dndx.kernels.boxes import Box
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.truth.prediction import Findings, Link


def halo(cfa: ColourFilter) -> tuple[int, int]:
    return 0, 0


def plan(link: Link, sensor: Lazy, references: int) -> Lazy:
    return task("plan", GivenPrediction, link.pair.noisy.shape[0], link.pair.sensor_size)


class GivenPrediction:
    def __init__(self, channels: int, size: tuple[int, int]) -> None:
        unknown = np.full((channels, 2), np.nan)
        gain, still = np.ones(channels), Motion([0, 0], size)
        self.findings = Findings(gain, 0 * gain, still, unknown[:, 0], unknown, 0.0)

    def predict(self, reference: Reader, noisy: Array, outer: Box, box: Box) -> tuple[Array, Array]:
        """The truth itself, not its clipped mean: the way there and back would change it."""
        truth = reference.read(box)
        return truth, np.isnan(truth) * np.uint8(flags.OUTSIDE)
