import numpy as np
import pytest
from scipy import stats

from dndx.simulation.kernels.draws import draw_noisy, draw_poisson

DRAWS = 400_000
CHANCE = 1e-6  # that a right sampler fails one check


@pytest.mark.parametrize("mean", [0.02, 1, 9.999, 10, 14.5, 60, 3000.3, 1e6, 1e10])
def test_counts_follow_poissons_law_out_to_its_tails(mean):
    counts, law = draw_poisson(np.full(DRAWS, float(mean)), np.random.default_rng(0)), stats.poisson
    shares = stats.norm.cdf(np.linspace(-3.7, 3.7, 60))
    edges = np.unique(law.ppf(shares, mean))
    expected = np.diff([0, *law.cdf(edges, mean), 1]) * DRAWS
    found = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    assert (counts == np.rint(counts)).all()
    for limit, side in [(stats.poisson.cdf, found), (stats.poisson.sf, found - 1)]:
        assert limit(side, expected).min() > CHANCE / len(expected)
    is_full = expected > 20
    chi_square = ((found - expected) ** 2 / expected)[is_full].sum()
    assert stats.chi2.sf(chi_square, is_full.sum()) > CHANCE


def test_neighbours_are_independent():
    counts = draw_poisson(np.full(DRAWS, 30.0), np.random.default_rng(0))
    assert abs(np.corrcoef(counts[1:], counts[:-1])[0, 1]) < 5 / np.sqrt(DRAWS)


def test_a_changed_mean_changes_no_other_count_and_its_last_bit_changes_none():
    means = np.geomspace(0.01, 50_000, DRAWS)
    other = np.nextafter(means, np.inf)
    other[::1000] = 500
    first, second = (draw_poisson(each, np.random.default_rng(0)) for each in (means, other))
    changed = np.flatnonzero(first != second)
    assert len(changed) > 300
    assert not (changed % 1000).any()


def test_without_noise_nothing_changes():
    clean = np.linspace(-0.1, 2, 1000, dtype=np.float32)
    np.testing.assert_array_equal(draw_noisy(clean, 0, 0, np.random.default_rng(0)), clean)
