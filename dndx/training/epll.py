"""EPLL's prior: a mixture of zero-mean Gaussians over patches, by stepwise stochastic EM."""

import numpy as np

from dndx.denoisers.common.trained import Model
from dndx.denoisers.epll import quadratic_forms
from dndx.kernels.types import Array
from dndx.training.recipe import Recipe, Step

SIDE = 8
COMPONENTS = 200
BATCH = 40_000
# Added to each variance when patches are assigned. Without it many components go to telling apart
# patches that differ by less than any noise, such as the blocks that JPEG leaves in a sky.
_VARIANCE_FLOOR = 2.0


def _initial(rng: np.random.Generator) -> Model:
    """Smooth textures of random direction and contrast, which EM then only has to refine."""
    rows, columns = np.indices((SIDE, SIDE)).reshape(2, -1)
    down, across = rows[:, None] - rows, columns[:, None] - columns
    angle = rng.uniform(0, np.pi, (COMPONENTS, 1, 1))
    along = (down * np.cos(angle) + across * np.sin(angle)) / rng.uniform(2, 30, angle.shape)
    normal = (across * np.cos(angle) - down * np.sin(angle)) / rng.uniform(1, 4, angle.shape)
    contrast = np.exp(rng.uniform(np.log(3), np.log(60), angle.shape))
    centring = np.eye(SIDE**2) - 1 / SIDE**2
    covariances = centring @ (contrast**2 * np.exp(-np.hypot(along, normal))) @ centring
    shares = np.full(COMPONENTS, 1 / COMPONENTS)
    return {"shares": shares, "moments": covariances / COMPONENTS}


def _log_densities(state: Model, patches: Array) -> Array:
    """log(share × density) of each patch under each component, but for a constant."""
    covariances = state["moments"] / state["shares"][:, None, None]
    covariances += _VARIANCE_FLOOR * np.eye(SIDE**2)
    offsets = np.log(state["shares"]) - np.linalg.slogdet(covariances).logabsdet / 2
    distances = quadratic_forms(np.linalg.inv(covariances), patches)
    return np.asarray(offsets.astype(np.float32) - distances / 2)


def _update(state: Model, step: Step) -> float:
    patches = step.crops(BATCH, SIDE).reshape(BATCH, -1)
    patches -= patches.mean(axis=1, keepdims=True)
    densities = _log_densities(state, patches)
    best = densities.max(axis=1, keepdims=True)
    # Each patch goes to one component, drawn from its posterior. Denormal numbers would be slow.
    running = np.exp(np.maximum(densities - best, -30)).cumsum(axis=1)
    drawn = np.argmax(running >= step.rng.random(best.shape, np.float32) * running[:, -1:], axis=1)
    # Large steps move the components; the small ones at the end average out the batches.
    rate = 1 / (2.5 + max(0.0, step.number - 0.7 * step.total) / 2)
    for component in range(COMPONENTS):
        members = patches[drawn == component].astype(np.float64)
        for name, total in (("shares", len(members)), ("moments", members.T @ members)):
            state[name][component] += rate * (total / BATCH - state[name][component])
    return float(-best.mean() / SIDE**2)


def _export(state: Model) -> Model:
    covariances = state["moments"] / state["shares"][:, None, None]
    triangles = covariances[:, *np.tril_indices(SIDE**2)].astype(np.float32)
    return {"shares": state["shares"], "lower_triangles": triangles}


RECIPE = Recipe({0: 160}, _initial, _update, _export)
