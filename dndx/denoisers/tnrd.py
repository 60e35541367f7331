"""TNRD: trainable nonlinear reaction diffusion (Chen and Pock, TPAMI 2017).

Each stage takes u to u − Σᵢ kᵢᵀ φᵢ(kᵢ u) − λ (u − noisy), with filters k, influence functions φ and
a weight λ of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from dndx.denoisers.common.scaling import Standardised
from dndx.denoisers.common.trained import Model, Models, fold, neighbourhoods, run_nearest
from dndx.kernels.compile import compiled
from dndx.kernels.types import Array

# An influence function is a table over z / (KNEE + |z|), for a response z in units of σ. That is
# finest where the noise is, and has a place for the strongest edge under the weakest noise.
KNEE = 4.0


class Stage(NamedTuple):
    """What one stage computed. Training goes back through these."""

    columns: Array
    responses: Array
    influences: Array
    departure: Array
    result: Array


def denoise(noisy: Standardised, models: Models) -> Array:
    return run_nearest(models, _diffuse, noisy)


def _diffuse(model: Model, observed: Array) -> Array:
    # A constant in an influence function cancels everywhere but at the border, which it would mark.
    tables = model["tables"]
    model = model | {"tables": tables - tables[..., [tables.shape[-1] // 2]]}
    estimate = observed
    for number in range(len(model["filters"])):
        estimate = run_stage(model, number, estimate, observed).result
    return estimate


def run_stage(model: Model, number: int, estimate: Array, observed: Array) -> Stage:
    """One step of diffusion, and of reaction towards the observed plane."""
    filters = model["filters"][number]
    columns = neighbourhoods(estimate, math.isqrt(filters.shape[1]))
    responses = filters @ columns
    influences = _look_up(model["tables"][number], responses)
    departure = estimate - observed
    diffusion = fold(filters.T @ influences, estimate.shape)
    result = estimate - diffusion - model["reactions"][number] * departure
    return Stage(columns, responses, influences, departure, result)


@compiled
def locate(responses: Array, knots: int, cells: Array, fractions: Array) -> None:
    """Fill in the cell of a table in which each response lies, and how far along it."""
    half, last = np.float32((knots - 1) / 2), np.int32(knots - 2)
    for n in range(len(responses)):
        position = half + half * responses[n] / (np.float32(KNEE) + abs(responses[n]))
        cell = max(min(np.int32(position), last), np.int32(0))
        cells[n], fractions[n] = cell, position - np.float32(cell)


@compiled
def _look_up(tables: Array, responses: Array) -> Array:
    influences = np.empty_like(responses)
    cells, fractions = np.empty(responses.shape[1], np.uint32), np.empty_like(responses[0])
    for i in range(len(tables)):
        table, slopes, row = tables[i], np.diff(tables[i]), influences[i]
        locate(responses[i], len(table), cells, fractions)
        for n in range(len(row)):
            row[n] = table[cells[n]] + fractions[n] * slopes[cells[n]]
    return influences
