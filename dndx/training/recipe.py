"""What the training loop needs to know about a method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from dndx.kernels.types import Array
from dndx.training.images import TrainingImages

Arrays = dict[str, Array]


@dataclass(frozen=True)
class Step:
    """One update. It holds all the randomness, so a resumed run repeats an unbroken one."""

    pictures: TrainingImages
    rng: np.random.Generator
    sigma: int
    number: int
    """Counted from 0 at each noise level."""
    total: int
    fine_tuning: bool
    """Whether an earlier noise level gave the starting point."""

    def examples(self, count: int, size: int, aliased: float = 0) -> tuple[Array, Array]:
        """Clean and noisy crops, in units of the noise's standard deviation."""
        clean = self.pictures.crops(self.rng, count, size, aliased) / np.float32(self.sigma)
        return clean, clean + self.rng.standard_normal(clean.shape, np.float32)


@dataclass(frozen=True)
class Recipe:
    """A method's training. Its whole state is a flat dict of arrays, which is the checkpoint."""

    steps: Mapping[int, int]
    """Updates at each noise level (of 255), in order. Level 0 is a model of clean pictures."""
    initial: Callable[[np.random.Generator], Arrays]
    update: Callable[[Arrays, Step], float]
    """Changes the state in place and returns the loss."""
    export: Callable[[Arrays], Arrays]
    """The weights that the denoiser reads."""


def zero_mean_basis(side: int) -> Array:
    """The 2-D DCT's filters but the constant one, as rows. Their mixtures ignore brightness."""
    cosines = dct(np.eye(side), axis=0, norm="ortho")
    return np.asarray(np.kron(cosines, cosines)[1:], np.float32)
