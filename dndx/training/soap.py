"""SOAP (Vyas et al., 2024): Adam, run in the eigenbasis of each matrix's gradient covariances.

It needs several times fewer updates than Adam alone, which is what lets these models train on one
core in minutes. Arrays of three dimensions are stacks of matrices; vectors get plain Adam.
"""

import numpy as np

from dndx.denoisers.common.trained import Model
from dndx.kernels.types import Array

_MOMENTUM = 0.9
_MEMORY = 0.99
_UPDATES_PER_COVARIANCE = 2
_UPDATES_PER_BASIS = 20


def descend(state: Model, name: str, gradient: Array, number: int, rate: float) -> None:
    """Update `state[name]`. The optimiser keeps its own arrays in `state`, under `name.`."""
    if number == 0:
        state[f"{name}.mean"] = np.zeros_like(gradient)
        state[f"{name}.square"] = np.zeros_like(gradient)
    if gradient.ndim == 1:
        state[name] -= rate * _adam(state, name, gradient, number)
        return
    if number % _UPDATES_PER_COVARIANCE == 0:
        _track_covariances(state, name, gradient, number)
    if number == 0:
        for side in ("left", "right"):
            vectors = np.linalg.eigh(state[f"{name}.{side}_covariance"])[1]
            state[f"{name}.{side}"] = np.ascontiguousarray(vectors[..., ::-1])
    left, right = state[f"{name}.left"], state[f"{name}.right"]
    direction = _adam(state, name, left.mT @ gradient @ right, number)
    state[name] -= rate * (left @ direction @ right.mT)
    if number % _UPDATES_PER_BASIS == 0 or number in (2, 4, 8, 12):
        _follow_covariances(state, name)


def parameters(state: Model) -> Model:
    """The state without the optimiser's own arrays."""
    return {name: value for name, value in state.items() if "." not in name}


def _adam(state: Model, name: str, gradient: Array, number: int) -> Array:
    mean, square = state[f"{name}.mean"], state[f"{name}.square"]
    mean += (1 - _MOMENTUM) * (gradient - mean)
    square += (1 - _MEMORY) * (gradient * gradient - square)
    unbias = (1 - _MEMORY ** (number + 1)) ** 0.5 / (1 - _MOMENTUM ** (number + 1))
    return np.asarray(unbias * mean / (np.sqrt(square) + 1e-10))


def _track_covariances(state: Model, name: str, gradient: Array, number: int) -> None:
    for side, product in (("left", gradient @ gradient.mT), ("right", gradient.mT @ gradient)):
        key = f"{name}.{side}_covariance"
        state[key] = product + _MEMORY**_UPDATES_PER_COVARIANCE * state[key] if number else product


def _follow_covariances(state: Model, name: str) -> None:
    """Turn each basis by one step of orthogonal iteration, and carry the momentum along."""
    mean = state[f"{name}.left"] @ state[f"{name}.mean"] @ state[f"{name}.right"].mT
    for side in ("left", "right"):
        key = f"{name}.{side}"
        state[key] = np.ascontiguousarray(np.linalg.qr(state[f"{key}_covariance"] @ state[key])[0])
    state[f"{name}.mean"] = state[f"{name}.left"].mT @ mean @ state[f"{name}.right"]
