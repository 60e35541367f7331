"""What every method is given, and what it makes: predictions of the noisy frame's mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dndx.graphs.frames import Reader
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.flags import OUTSIDE
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.noise_model import Debias
from dndx.kernels.types import Array

_LEAST_READ_NOISE = 1e-12  # weights divide by the variance


@dataclass(frozen=True)
class PairInputs:
    """One reference with the noisy frame. Noise is β as (channel, 2), and may be lazy."""

    pair: FramePair
    noise: Delayed
    reference_noise: Delayed
    nominal_gain: float | None = None


class NoiseModel:
    """The noisy frame's layout, noise and clip levels, with the A that follows from them."""

    def __init__(
        self, cfa: ColourFilter, shape: tuple[int, ...], noise: Array, clip: Array
    ) -> None:
        self.cfa, self.shape, self.clip = cfa, shape, np.array(clip, np.float32, order="C")
        self.noise = np.maximum(noise, (0, _LEAST_READ_NOISE), order="C")
        self.debias = [Debias(*channel) for channel in zip(self.noise, clip, strict=True)]


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """What a method found out about some of the references. Gain and motion are the first one's."""

    references: tuple[int, ...]  # their places in the pair's list
    alpha1: Array
    alpha2: Array
    motion: Motion
    is_black: bool  # the reference shows nothing above its noise
    noise_error: Array  # (channel, 2): β of the references' noise, as it reaches the prediction
    absorbed_noise: float  # the share of the noisy frame's variance that the fits took up
    weight: float | None = None  # of its pixels, if that is not the number of references
    drift: float = 0.0  # the variance, over the frame, of what was taken for a change of light
    staircase: float = 0.0  # the variance that coarse counts give a reference's mean


class Predicted(NamedTuple):
    means: Array  # A(truth)
    flags: Array
    weight: Array | int  # how many references lie behind each pixel


class Prediction(Protocol):
    @property
    def fit(self) -> FitResult: ...

    def predict(self, references: Sequence[Reader], noisy: Array, box: Box) -> Predicted:
        """From the readers of `fit.references`. `noisy` covers `box` with the method's halo."""


class ProvidedPrediction:
    """A data set's own ground truth, taken as it is."""

    def __init__(self, channels: int, size: tuple[int, int]) -> None:
        self.fit = FitResult(
            references=(0,),
            alpha1=np.ones(channels),
            alpha2=np.zeros(channels),
            motion=Motion([0, 0], size),
            is_black=False,
            noise_error=np.full((channels, 2), np.nan),  # nobody knows
            absorbed_noise=0.0,
        )

    def predict(self, references: Sequence[Reader], noisy: Array, box: Box) -> Predicted:
        """The truth itself, not its clipped mean: the way there and back would change it."""
        truth = references[0].read(box)
        is_missing = ~np.isfinite(truth)
        return Predicted(np.where(is_missing, np.nan, truth), is_missing * np.uint8(OUTSIDE), 1)
