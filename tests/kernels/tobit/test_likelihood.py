import numpy as np
import pytest
from scipy import optimize, stats

from dndx.truth.kernels.tobit import LevelTable, fit_table, likelihood

CLIP = np.array([0.0, 1.0])
TRUE = np.array([1.1, -0.01, np.log(1e-2), np.log(1e-3)])


@pytest.fixture(scope="module")
def pixels():
    rng = np.random.default_rng(0)
    x = rng.integers(1, 200, 20_000) / 200
    mean = 1.1 * x - 0.01
    return x, rng.normal(mean, np.sqrt(1e-2 * np.maximum(mean, 0) + 1e-3)).clip(*CLIP)


def per_pixel_cost(parameters, x, t, inherited=None):
    mean = parameters[0] * x + parameters[1]
    variance = np.exp(parameters[2]) * np.maximum(mean, 0) + np.exp(parameters[3])
    if inherited is not None:
        variance += parameters[0] ** 2 * (inherited[0] * x + inherited[1])
    law = stats.norm(mean, np.sqrt(variance))
    return -np.select([t <= 0, t >= 1], [law.logcdf(0), law.logsf(1)], law.logpdf(t)).sum()


@pytest.mark.parametrize("inherited", [None, np.array([2e-3, 1e-4])])
def test_cost_and_gradient_are_those_of_the_pixels(pixels, inherited):
    table, at = LevelTable.of_pixels(*pixels, CLIP), TRUE + np.array([0.05, -0.02, 0.3, -0.4])
    assert min(table.low.sum(), table.high.sum()) > 100
    found = likelihood(at, table, inherited)
    assert found.cost == pytest.approx(per_pixel_cost(at, *pixels, inherited), rel=1e-10)
    ends = [
        [per_pixel_cost(at + s * h, *pixels, inherited) for h in np.eye(4)] for s in (1e-6, -1e-6)
    ]
    np.testing.assert_allclose(found.gradient, np.subtract(*ends) / 2e-6, rtol=1e-5)


def test_the_optimum_and_its_errors_are_those_of_a_general_optimiser(pixels):
    table = LevelTable.of_pixels(*pixels, CLIP)
    values, stderr = fit_table(table, np.array([1, 0, 1e-4, 1e-2]), np.ones(4, bool))
    peer = optimize.minimize(per_pixel_cost, TRUE, args=pixels, method="BFGS", tol=1e-2).x
    assert np.all(np.abs(values - [*peer[:2], *np.exp(peer[2:])]) < 0.02 * stderr)
    slopes = [[likelihood(peer + s * h, table).gradient for h in np.eye(4)] for s in (1e-6, -1e-6)]
    curvature = np.subtract(*slopes) / 2e-6
    expected = np.sqrt(np.diag(np.linalg.inv(curvature))) * [1, 1, *values[2:]]
    np.testing.assert_allclose(stderr, expected, rtol=0.05)


def test_pixels_censored_far_in_the_tail_keep_the_cost_finite(pixels):
    found = likelihood(np.array([1, 0.5, -20, -20]), LevelTable.of_pixels(*pixels, CLIP))
    assert np.isfinite([found.cost, *found.gradient]).all()
