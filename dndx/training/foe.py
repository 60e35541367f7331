"""FoE: filters and experts trained so that the energy's minimum lies near the clean picture.

This is the bi-level training of Chen, Ranftl and Pock (2014). At a minimum the energy's gradient is
zero whatever the weights, and differentiating that identity gives the gradient of the error.
"""

import numpy as np

from dndx.denoisers.common.trained import Model, fold, neighbourhoods
from dndx.denoisers.foe import minimise
from dndx.kernels.types import Array
from dndx.training.recipe import Recipe, Step, zero_mean_basis

SIDE = 5
CROPS, CROP_SIDE = 3, 48
_BASIS = zero_mean_basis(SIDE)


def _initial(rng: np.random.Generator) -> Model:
    count = len(_BASIS)
    mixtures = 3 * np.eye(count) + 0.05 * rng.standard_normal((count, count))
    return {
        "mixtures": mixtures.astype(np.float32),
        "log_alphas": np.full(count, np.log(0.025), np.float32),
    }


def _export(state: Model) -> Model:
    return {"filters": state["mixtures"] @ _BASIS, "alphas": np.exp(state["log_alphas"])}


def loss_and_gradients(
    model: Model, clean: Array, noisy: Array, iterations: int = 40
) -> tuple[float, Model]:
    """The mean squared error over a stack of crops, and its gradient for each array of `model`."""
    filters, alphas = model["filters"], model["alphas"][:, None]
    gradients = {name: np.zeros_like(value) for name, value in model.items()}
    loss = 0.0
    for target, observed in zip(clean, noisy, strict=True):
        estimate = minimise(model, observed, np.ones_like(observed), iterations)
        loss += float(np.sum((estimate - target) ** 2)) / clean.size
        columns = neighbourhoods(estimate, SIDE)
        responses = filters @ columns
        damping = 1 / (1 + responses**2 / 2)
        influences, curvatures = responses * damping, alphas * damping * (2 * damping - 1)
        adjoint = _solve(filters, curvatures, target - estimate, iterations // 3) * 2 / clean.size
        adjoint_columns = neighbourhoods(adjoint, SIDE)
        inner = filters @ adjoint_columns
        gradients["alphas"] += np.sum(inner * influences, axis=1)
        gradients["filters"] += (alphas * influences) @ adjoint_columns.T
        gradients["filters"] += (curvatures * inner) @ columns.T
    return loss, gradients


def _solve(filters: Array, curvatures: Array, right_side: Array, iterations: int) -> Array:
    """Conjugate gradients on the energy's Hessian.

    Short of the true minimum the Hessian may be indefinite. SciPy's solver would run away along
    such a direction; this one stops there.
    """
    solution, residual, direction = np.zeros_like(right_side), right_side, right_side
    for _ in range(iterations):
        responses = curvatures * (filters @ neighbourhoods(direction, SIDE))
        product = direction + fold(filters.T @ responses, direction.shape)
        curvature, norm = np.vdot(direction, product), np.vdot(residual, residual)
        if norm < 1e-12 or curvature <= 0.2 * np.vdot(direction, direction):
            break
        solution = solution + norm / curvature * direction
        residual = residual - norm / curvature * product
        direction = residual + np.vdot(residual, residual) / norm * direction
    return solution


def _update(state: Model, step: Step) -> float:
    model = _export(state)
    loss, gradients = loss_and_gradients(model, *step.examples(CROPS, CROP_SIDE))
    step.descend(state, "mixtures", gradients["filters"] @ _BASIS.T, peak=3e-2)
    step.descend(state, "log_alphas", gradients["alphas"] * model["alphas"], peak=2e-2)
    return loss


RECIPE = Recipe({25: 700, 50: 200, 10: 200, 4: 300, 1: 200}, _initial, _update, _export)
