"""Back-propagation against finite differences, and the optimiser on a known minimum."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from dndx.training import foe, mlp, tnrd
from dndx.training.soap import descend


def _examples(rng, count, side):
    clean = 12 * gaussian_filter(rng.standard_normal((count, side, side)), (0, 1, 1))
    return clean, clean + rng.standard_normal(clean.shape)


@pytest.mark.parametrize(
    ("method", "count", "side", "options"),
    [(mlp, 8, mlp.OUTER, {}), (tnrd, 2, 16, {}), (foe, 2, 12, {"iterations": 300})],
    ids=["mlp", "tnrd", "foe"],
)
def test_gradients_agree_with_finite_differences(method, count, side, options):
    rng = np.random.default_rng(0)
    exported = method.RECIPE.export(method.RECIPE.initial(rng))
    # In double precision, and off the starting point, whose zeros would hide a wrong term.
    model = {k: v + 1e-3 * rng.standard_normal(v.shape) for k, v in exported.items()}
    examples = _examples(rng, count, side)
    gradients = method.loss_and_gradients(model, *examples, **options)[1]

    assert gradients.keys() == model.keys()
    for name, gradient in gradients.items():
        change = 1e-6 * rng.standard_normal(gradient.shape)
        above, below = (
            method.loss_and_gradients(model | {name: moved}, *examples, **options)[0]
            for moved in (model[name] + change, model[name] - change)
        )
        assert (above - below) / 2 == pytest.approx(np.vdot(gradient, change), rel=0.01), name


def test_the_optimiser_solves_a_badly_conditioned_regression():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((12, 12)))[0]
    mixing = np.geomspace(1, 1e-2, 12)[:, None] * turn
    answer = rng.standard_normal((12, 5))
    state = {"weights": np.zeros_like(answer)}

    for number in range(600):
        inputs = rng.standard_normal((64, 12)) @ mixing
        gradient = inputs.T @ inputs @ (state["weights"] - answer)
        descend(state, "weights", gradient, number, rate=0.1 * (1 - number / 600))

    assert np.abs(state["weights"] - answer).max() < 0.05
