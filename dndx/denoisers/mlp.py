"""MLP: a plain multilayer perceptron on patches (Burger, Schuler and Harmeling, CVPR 2012).

The network sees a square around each pixel and predicts the noise in the middle of that square.
The predictions that overlap at a pixel are averaged under a Gaussian window.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dndx.denoisers.common.patches import aggregate
from dndx.denoisers.common.scaling import Standardised
from dndx.denoisers.common.trained import Model, Models, orient, run_nearest
from dndx.kernels.types import Array

# A patch of more contrast than this, in units of σ, is scaled down to it, and one more input says
# by how much. The prediction is then bounded, however weak the noise is beside the picture.
_GREATEST_CONTRAST = 4.0
_WINDOW_WIDTH = 2.0
_ROWS_AT_ONCE = 24


class Pass(NamedTuple):
    """What the network computed. Training goes back through these."""

    values: list[Array]
    """The input, then each hidden layer."""
    gates: list[Array]
    noise: Array


def denoise(noisy: Standardised, models: Models) -> Array:
    return run_nearest(models, _slide, noisy)


def _slide(model: Model, noisy: Array) -> Array:
    outer, inner = map(math.isqrt, model["output0"].shape)
    squares = sliding_window_view(np.pad(noisy, outer // 2, "symmetric"), (outer, outer))
    noise = np.empty((*noisy.shape, inner**2), np.float32)
    # Neighbouring patches are turned differently, so that the network's errors average out.
    for turn, (top, left) in enumerate(np.ndindex(3, 3)):
        seen = orient(np.arange(outer**2).reshape(outer, outer), turn).ravel()
        turned = orient(np.arange(inner**2).reshape(inner, inner), turn).ravel()
        for y in range(top, len(noisy), _ROWS_AT_ONCE):
            some = np.s_[y : y + _ROWS_AT_ONCE : 3, left::3]
            patches = squares[some].reshape(-1, outer**2)[:, seen]
            # A flat patch, as in a saturated area, holds no noise.
            predicted = forward(model, patches).noise * (np.ptp(patches, axis=1)[:, None] > 0)
            noise[some] = predicted[:, np.argsort(turned)].reshape(noise[some].shape)
    bell = np.exp(-0.5 * ((np.arange(inner, dtype=np.float32) - inner // 2) / _WINDOW_WIDTH) ** 2)
    shape = (noisy.shape[0] + inner - 1, noisy.shape[1] + inner - 1)
    mean = aggregate(noise.reshape(noisy.size, -1), shape, inner, window=np.outer(bell, bell))
    middle = slice(inner // 2, -(inner // 2))
    return np.asarray(noisy - mean[middle, middle])


def forward(model: Model, patches: Array) -> Pass:
    """Run patches, one a row, through the network. Every layer adds a part to the prediction."""
    centred = patches - patches.mean(axis=1, keepdims=True)
    contrast = np.sqrt(np.einsum("nd,nd->n", centred, centred) / centred.shape[1])
    scale = _GREATEST_CONTRAST / np.maximum(contrast, _GREATEST_CONTRAST)[:, None]
    values, gates = [np.hstack([centred * scale, _GREATEST_CONTRAST * (1 - scale)])], []
    while f"layer{len(values)}" in model:
        sums = values[-1] @ model[f"layer{len(values)}"]
        sums += model[f"bias{len(values)}"]
        # The activation is z × sigmoid(z). NumPy's tanh is much the fastest way to a sigmoid.
        gates.append(0.5 + 0.5 * np.tanh(0.5 * sums))
        values.append(np.multiply(sums, gates[-1], out=sums))
    parts = (value @ model[f"output{number}"] for number, value in enumerate(values))
    return Pass(values, gates, functools.reduce(np.add, parts))
