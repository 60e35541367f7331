"""TNRD: all stages trained together, on the squared error of the last."""

import numpy as np

from dndx.denoisers.common.trained import Model, fold, neighbourhoods
from dndx.denoisers.tnrd import KNEE, locate, run_stage
from dndx.kernels.compile import compiled
from dndx.kernels.types import Array
from dndx.training.recipe import Recipe, Step, zero_mean_basis

STAGES = 5
SIDE = 7
CROPS, CROP_SIDE = 4, 56

_BASIS = zero_mean_basis(SIDE)
_KNOTS = np.linspace(-1, 1, 129)
_CENTRES = np.linspace(-1, 1, 31)
# Gaussian radial functions at the knots. A pixel lies under SIDE² positions of each filter, so
# with that divisor a height of 1 moves it by about σ.
_BUMPS = np.exp(-0.5 * ((_KNOTS - _CENTRES[:, None]) / (_CENTRES[1] - _CENTRES[0])) ** 2)
_BUMPS = (_BUMPS / _BUMPS.sum(axis=0) / SIDE**2).astype(np.float32)


def _initial(rng: np.random.Generator) -> Model:
    """Shrinkage of DCT coefficients, with a threshold that falls from stage to stage."""
    count = len(_BASIS)
    responses = KNEE * _CENTRES / np.maximum(1 - np.abs(_CENTRES), 1e-3)
    thresholds = np.geomspace(2.0, 0.4, STAGES)[:, None, None]
    heights = 0.7 * responses / (1 + (responses / thresholds) ** 2)
    mixtures = np.eye(count) + 0.01 * rng.standard_normal((STAGES, count, count))
    return {
        "mixtures": mixtures.astype(np.float32),
        "heights": np.repeat(heights, count, axis=1).astype(np.float32),
        "reactions": np.full(STAGES, 0.05, np.float32),
    }


def _export(state: Model) -> Model:
    return {
        "filters": state["mixtures"] @ _BASIS,
        "tables": state["heights"] @ _BUMPS,
        "reactions": state["reactions"],
    }


def loss_and_gradients(model: Model, clean: Array, noisy: Array) -> tuple[float, Model]:
    """The mean squared error over a stack of crops, and its gradient for each array of `model`."""
    # Borders count for less, as a crop has far more of them than a picture has.
    emphasis = np.pad(np.ones(np.subtract(clean.shape[1:], 6)), 3, constant_values=0.2)
    emphasis = (emphasis / emphasis.sum() / len(clean)).astype(clean.dtype)
    gradients = {name: np.zeros_like(value) for name, value in model.items()}
    loss = 0.0
    for target, observed in zip(clean, noisy, strict=True):
        stages, estimate = [], observed
        for number in range(len(model["filters"])):
            stages.append(run_stage(model, number, estimate, observed))
            estimate = stages[-1].result
        loss += float(np.sum(emphasis * (estimate - target) ** 2))
        upstream = 2 * emphasis * (estimate - target)
        for number, stage in reversed(list(enumerate(stages))):
            filters = model["filters"][number]
            columns = neighbourhoods(-upstream, SIDE)
            inner = filters @ columns
            _look_back(model["tables"][number], stage.responses, inner, gradients["tables"][number])
            gradients["filters"][number] += stage.influences @ columns.T + inner @ stage.columns.T
            gradients["reactions"][number] -= np.sum(upstream * stage.departure)
            if number:
                kept = 1 - model["reactions"][number]
                upstream = kept * upstream + fold(filters.T @ inner, upstream.shape)
    return loss, gradients


@compiled
def _look_back(tables: Array, responses: Array, upstream: Array, table_gradients: Array) -> None:
    """Add to the tables' gradients, and turn `upstream` into the responses' gradient."""
    knots, knee = tables.shape[1], np.float32(KNEE)
    cells, fractions = np.empty(responses.shape[1], np.uint32), np.empty_like(responses[0])
    for i in range(len(tables)):
        slopes, row, sums = np.diff(tables[i]), upstream[i], np.zeros((knots, 2), tables.dtype)
        locate(responses[i], knots, cells, fractions)
        for n in range(len(row)):
            cell, value = cells[n], row[n]
            sums[cell, 0] += value
            sums[cell, 1] += value * fractions[n]
            row[n] = value * slopes[cell]
        for cell in range(knots - 1):
            table_gradients[i, cell] += sums[cell, 0] - sums[cell, 1]
            table_gradients[i, cell + 1] += sums[cell, 1]
        for n in range(len(row)):
            distance = knee + abs(responses[i, n])
            row[n] *= np.float32((knots - 1) / 2) * knee / (distance * distance)


def _update(state: Model, step: Step) -> float:
    loss, gradients = loss_and_gradients(_export(state), *step.examples(CROPS, CROP_SIDE))
    step.descend(state, "mixtures", gradients["filters"] @ _BASIS.T, peak=1.5e-2)
    step.descend(state, "heights", gradients["tables"] @ _BUMPS.T, peak=3e-2)
    step.descend(state, "reactions", gradients["reactions"], peak=7e-3)
    return loss


RECIPE = Recipe({25: 4000, 50: 300, 10: 400, 4: 400, 1: 300}, _initial, _update, _export)
