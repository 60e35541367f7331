"""What the training loop needs to know about a method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from dndx.denoisers.common.trained import Model, orient
from dndx.kernels.types import Array
from dndx.training.soap import descend

_CROPS_PER_DRAW = 16
_WARM_UP = 50  # updates


@dataclass(frozen=True)
class Step:
    """One update. It holds all the randomness, so a resumed run repeats an unbroken one."""

    pictures: Sequence[Array]  # grey, from 0 to 255
    rng: np.random.Generator
    sigma: int
    number: int  # counted from 0 at each noise level
    total: int
    fine_tuning: bool  # whether an earlier noise level gave the starting point

    def crops(self, count: int, size: int, aliased: float = 0) -> Array:
        """Square crops from anywhere, each in one of its eight orientations.

        The share `aliased` of them takes every second pixel, as a channel of a raw mosaic does.
        """
        # Thousands of patches are cut a few at a time, or Python's loop would outlast the update.
        together = _CROPS_PER_DRAW if count > _CROPS_PER_DRAW**2 else 1
        drawn: list[Array] = []
        for index in self.rng.integers(len(self.pictures), size=-(-count // together)):
            span = np.arange(size) * (2 if len(drawn) * together < aliased * count else 1)
            plane = orient(self.pictures[index], int(self.rng.integers(8)))
            top = self.rng.integers(plane.shape[0] - span[-1], size=(together, 1, 1))
            left = self.rng.integers(plane.shape[1] - span[-1], size=(together, 1, 1))
            drawn.append(plane[top + span[:, None], left + span])
        return np.concatenate(drawn)[:count]

    def examples(self, count: int, size: int, aliased: float = 0) -> tuple[Array, Array]:
        """Clean and noisy crops, in units of the noise's standard deviation."""
        clean = self.crops(count, size, aliased) / np.float32(self.sigma)
        return clean, clean + self.rng.standard_normal(clean.shape, np.float32)

    def descend(self, state: Model, name: str, gradient: Array, peak: float) -> None:
        """The learning rate rises to `peak`, or less in fine-tuning, and falls straight to zero."""
        rate = peak * min(1.0, (self.number + 1) / _WARM_UP) * (1 - self.number / self.total)
        descend(state, name, gradient, self.number, 0.6 * rate if self.fine_tuning else rate)


@dataclass(frozen=True)
class Recipe:
    """A method's training. Its whole state is a flat dict of arrays, which is the checkpoint."""

    steps: Mapping[int, int]  # updates at each σ (of 255), in order; 0 models clean pictures
    initial: Callable[[np.random.Generator], Model]
    update: Callable[[Model, Step], float]  # changes the state in place, and returns the loss
    export: Callable[[Model], Model]  # the weights that the denoiser reads


def zero_mean_basis(side: int) -> Array:
    """The 2-D DCT's filters but the constant one, as rows. Their mixtures ignore brightness."""
    cosines = dct(np.eye(side), axis=0, norm="ortho")
    return np.asarray(np.kron(cosines, cosines)[1:], np.float32)
