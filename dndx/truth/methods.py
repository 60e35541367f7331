"""What every method makes of one reference: a prediction of the noisy frame's mean."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dndx.graphs.frames import Reader
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box, Window
from dndx.kernels.noise_model import Debias
from dndx.kernels.registration.motion import Motion
from dndx.truth.tobit import tobit_graph

BLACK = 1e-4


@dataclass(frozen=True)
class PairInputs:
    """One reference with the noisy frame. Noise is β as (channel, 2), and may be lazy."""

    pair: FramePair
    noise: Delayed
    reference_noise: Delayed
    nominal_gain: float | None = None

    def tobit(self, aligned: FramePair) -> Delayed:
        noises = {"noise": self.noise, "reference_noise": self.reference_noise}
        return tobit_graph(aligned, nominal_gain=self.nominal_gain, **noises)


class NoiseModel:
    """The noisy frame's layout, noise and clip levels, with the A that follows from them."""

    def __init__(
        self, cfa: ColourFilter, shape: tuple[int, ...], noise: Array, clip: Array
    ) -> None:
        self.cfa, self.shape, self.clip = cfa, shape, np.array(clip, np.float32, order="C")
        self.noise = np.maximum(noise, (0, 1e-12), order="C")  # weights divide by it
        self.debias = [Debias(*channel) for channel in zip(self.noise, clip, strict=True)]


@dataclass(frozen=True)
class FitResult:
    """What a method found out about one reference."""

    alpha1: Array
    alpha2: Array
    motion: Motion
    levels: Array  # the reference's mean in each channel
    noise_error: Array  # (channel, 2): the reference's noise as it reaches the truth
    leak: float  # the share of the noisy frame's variance that the fits took up


class Prediction(Protocol):
    @property
    def fit(self) -> FitResult: ...

    def predict(self, reference: Reader, noisy: Array, outer: Box, box: Box) -> tuple[Array, Array]:
        """A(truth) and flags for `box`. `noisy` covers `outer`, the box with the method's halo."""


def mean_levels(pair: FramePair) -> Delayed:
    """The reference's mean in each channel, roughly, and at least `BLACK`."""
    return task("levels", _means, pair.thinned(0.3).reduce(_levels))


def _levels(window: Window) -> Array:
    planes = window.reference[:, ::4, ::4]
    return np.stack([np.nansum(planes, axis=(1, 2), dtype=float), np.isfinite(planes).sum((1, 2))])


def _means(totals: Array) -> Array:
    return np.asarray(np.maximum(totals[0] / np.maximum(totals[1], 1), BLACK))


def scaled_noise(reference_noise: Array, alpha1: Array) -> Array:
    """The reference's β on the noisy frame's scale."""
    return np.asarray(reference_noise * np.stack([alpha1, alpha1**2], axis=1))
