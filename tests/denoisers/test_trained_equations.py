"""The parts of EPLL, FoE and TNRD against their equations, written out with SciPy."""

import numpy as np
import pytest
from scipy import ndimage, optimize, signal, stats

from dndx.denoisers import epll, foe, tnrd
from dndx.denoisers.common.trained import fold, neighbourhoods


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_bank_filters_as_scipy_does_and_fold_is_its_transpose(rng):
    plane, kernel = rng.standard_normal((9, 14)), rng.standard_normal((5, 5))
    columns = neighbourhoods(plane, 5)
    other = rng.standard_normal(columns.shape)

    np.testing.assert_allclose(kernel.ravel() @ columns, ndimage.correlate(plane, kernel).ravel())
    assert np.vdot(columns, other) == pytest.approx(np.vdot(plane, fold(other, plane.shape)))


def test_foe_finds_the_minimum_of_its_energy(rng):
    filters, alphas = 0.5 * rng.standard_normal((3, 3, 3)), np.array([0.1, 0.2, 0.3])
    observed, precision = 2 * rng.standard_normal((6, 7)), rng.uniform(0.7, 3, (6, 7))

    def energy(values):
        x = values.reshape(observed.shape)
        experts = [np.log1p(ndimage.correlate(x, kernel) ** 2 / 2).sum() for kernel in filters]
        return np.sum(precision * (x - observed) ** 2) / 2 + alphas @ experts

    found = foe.minimise(
        {"filters": filters.reshape(3, 9), "alphas": alphas}, observed, precision, 200
    )

    np.testing.assert_allclose(
        found.ravel(), optimize.minimize(energy, observed.ravel()).x, atol=1e-3
    )


def test_a_tnrd_stage_is_a_step_of_reaction_and_diffusion(rng):
    filters, tables = rng.standard_normal((2, 3, 3)), rng.standard_normal((2, 11))
    estimate, observed = rng.standard_normal((2, 10, 12))
    model = {"filters": filters.reshape(1, 2, 9), "tables": tables[None], "reactions": [0.3]}

    expected = estimate - 0.3 * (estimate - observed)
    for kernel, table in zip(filters, tables, strict=True):
        z = ndimage.correlate(estimate, kernel)
        influence = np.interp(z / (tnrd.KNEE + np.abs(z)), np.linspace(-1, 1, 11), table)
        expected -= signal.convolve2d(influence, kernel, "same")

    result = tnrd.run_stage(model, 0, estimate, observed).result
    np.testing.assert_allclose(result[1:-1, 1:-1], expected[1:-1, 1:-1], atol=1e-4)


def test_epll_gives_a_patch_the_wiener_filter_of_its_likeliest_component(rng):
    roots = rng.standard_normal((3, 4, 4))
    covariances, shares = roots @ roots.mT, np.array([0.5, 0.3, 0.2])
    mixture = epll.Mixture(np.log(shares), *np.linalg.eigh(covariances))
    patches = 2 * rng.standard_normal((300, 4), np.float32)
    means = patches.mean(axis=1, keepdims=True)

    noisy = covariances + 0.5 * np.eye(4)
    densities = [stats.multivariate_normal(cov=c).logpdf(patches - means) for c in noisy]
    chosen = np.argmax(np.log(shares)[:, None] + densities, axis=0)
    expected = covariances[chosen] @ np.linalg.solve(noisy[chosen], (patches - means)[..., None])

    assert set(chosen) == {0, 1, 2}
    np.testing.assert_allclose(mixture.restore(patches, 0.5), expected[..., 0] + means, atol=1e-4)
