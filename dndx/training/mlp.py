"""MLP: back-propagation of the squared error in the middle of each patch."""

import numpy as np

from dndx.denoisers.common.trained import Model
from dndx.denoisers.mlp import forward
from dndx.kernels.types import Array
from dndx.training.recipe import Recipe, Step

OUTER, INNER = 15, 9
LAYERS, WIDTH = 4, 256
BATCH = 640
# Trained on soft photographs alone, the network takes all of the finest detail for noise.
_ALIASED = 0.25

_MIDDLE = np.pad(np.ones((INNER, INNER), bool), (OUTER - INNER) // 2).ravel()


def _initial(rng: np.random.Generator) -> Model:
    """To begin with, all of a patch but its mean is taken for noise."""
    inputs = OUTER**2 + 1
    state = {"output0": np.eye(inputs, OUTER**2)[:, _MIDDLE]}
    for number in range(1, LAYERS + 1):
        state[f"layer{number}"] = rng.standard_normal((WIDTH, WIDTH)) * (2 / WIDTH) ** 0.5
        state[f"bias{number}"] = np.zeros(WIDTH)
        state[f"output{number}"] = np.zeros((WIDTH, INNER**2))
    state["layer1"] = np.vstack([_gabor_filters(rng), np.zeros(WIDTH)])
    return {name: np.ascontiguousarray(value, np.float32) for name, value in state.items()}


def _gabor_filters(rng: np.random.Generator) -> Array:
    """Small wave packets of unit norm, as columns: what a first layer would take long to find."""
    rows, columns = np.indices((OUTER, OUTER)).reshape(2, -1, 1) - OUTER // 2
    y = rows - INNER * rng.uniform(-0.5, 0.5, WIDTH)
    x = columns - INNER * rng.uniform(-0.5, 0.5, WIDTH)
    frequency = np.exp(rng.uniform(np.log(0.3), np.log(2.5), WIDTH))
    angle, phase = rng.uniform(0, 2 * np.pi, (2, WIDTH))
    envelope = np.exp(-0.5 * (y**2 + x**2) / np.clip(2 / frequency, 1.5, 4) ** 2)
    filters = envelope * np.cos(frequency * (y * np.sin(angle) + x * np.cos(angle)) + phase)
    return np.asarray(filters / np.linalg.norm(filters, axis=0))


def loss_and_gradients(model: Model, clean: Array, noisy: Array) -> tuple[float, Model]:
    """The mean squared error over a stack of patches, and its gradient for each of `model`."""
    values, gates, noise = forward(model, noisy.reshape(len(noisy), -1))
    error = noise - (noisy - clean).reshape(len(noisy), -1)[:, _MIDDLE]
    at_output = error * (2 / error.size)
    gradients = {f"output{number}": value.T @ at_output for number, value in enumerate(values)}
    upstream = np.zeros_like(values[-1])
    for number in range(len(gates), 0, -1):
        gate = gates[number - 1]
        upstream += at_output @ model[f"output{number}"].T
        upstream *= gate + values[number] * (1 - gate)
        gradients[f"layer{number}"] = values[number - 1].T @ upstream
        gradients[f"bias{number}"] = upstream.sum(axis=0)
        if number > 1:
            upstream = upstream @ model[f"layer{number}"].T
    return float(np.mean(error**2)), gradients


def _update(state: Model, step: Step) -> float:
    loss, gradients = loss_and_gradients(state, *step.examples(BATCH, OUTER, _ALIASED))
    for name, gradient in gradients.items():
        step.descend(state, name, gradient, peak=4e-3)
    return loss


def _export(state: Model) -> Model:
    return {name: value.astype(np.float16) for name, value in state.items()}


RECIPE = Recipe({25: 7000, 50: 300, 10: 1200, 4: 1500, 1: 500}, _initial, _update, _export)
