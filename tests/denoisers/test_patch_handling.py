import numpy as np
import pytest
import scipy.fft

from dndx.denoisers.common import patches
from dndx.denoisers.common.matching import match

PLANE = np.random.default_rng(0).normal(size=(19, 26)).astype(np.float32)


@pytest.mark.parametrize("step", [1, 3, 6])
def test_overlap_add_is_the_transpose_of_extract(step):
    cut = patches.extract(PLANE, 6, step)
    other = np.random.default_rng(1).normal(size=cut.shape)
    added = patches.overlap_add(other, PLANE.shape, 6, step)
    assert np.vdot(cut, other) == pytest.approx(np.vdot(PLANE, added))


@pytest.mark.parametrize("step", [1, 4])
def test_a_plane_is_put_together_again_under_any_window(step):
    window = np.random.default_rng(2).uniform(0.1, 1, (6, 6)).astype(np.float32)
    whole = patches.aggregate(patches.extract(PLANE, 6, step), PLANE.shape, 6, step, window)
    np.testing.assert_allclose(whole, PLANE, atol=1e-5)


@pytest.mark.parametrize("radius", [3, 40])
def test_matching_agrees_with_trying_every_patch(radius):
    found = match(PLANE, size=6, step=4, radius=radius, count=9)
    every = patches.extract(PLANE, 6)
    corners = np.argwhere(np.ones((14, 21)))
    for row, reference in enumerate(patches.positions(PLANE.shape, 6, 4)):
        distance = ((every - every[reference]) ** 2).mean(axis=1)
        distance[np.abs(corners - corners[reference]).max(axis=1) > radius] = np.inf
        np.testing.assert_array_equal(found.patch[row], np.argsort(distance)[:9])
        np.testing.assert_allclose(found.distance[row], np.sort(distance)[:9], rtol=1e-5)


def test_among_equal_patches_a_reference_is_its_own_first_match():
    found = match(np.zeros((12, 12)), size=6, step=4, radius=2, count=50)
    np.testing.assert_array_equal(found.patch[:, 0], patches.positions((12, 12), 6, 4))
    assert found.patch.shape[1] == 9  # All that a corner's window holds.


def test_the_dct_is_scipys():
    expected = scipy.fft.dct(np.eye(8), norm="ortho", axis=0)
    np.testing.assert_allclose(patches.dct(8), expected, atol=1e-12)


def test_the_wavelet_has_the_one_and_five_vanishing_moments_of_its_name():
    matrix, x = patches.bior15(32), np.arange(32.0)
    np.testing.assert_allclose(matrix[1:] @ np.ones(32), 0, atol=1e-12)
    after_one_low_pass = matrix[10:14]  # The rows of the second level that do not wrap around.
    np.testing.assert_allclose(after_one_low_pass @ ((-1) ** x * x**4), 0, atol=1e-8)
    assert np.abs(after_one_low_pass @ ((-1) ** x * x**6)).min() > 1


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("size", "step", "radius"), [(8, 3, 19), (3, 5, 4)])
def test_matching_finds_the_least_distances_among_many_equal_ones(scale, size, step, radius):
    plane = scale * np.random.default_rng(1).integers(0, 2, (40, 45))
    plane[:25, :30] = 0
    found = match(plane, size=size, step=step, radius=radius, count=16)
    every, across = patches.extract(plane, size), 45 - size + 1
    rows, columns = np.divmod(np.arange(len(every)), across)
    for own, chosen, distances in zip(
        patches.positions(plane.shape, size, step), *found, strict=True
    ):
        near = (abs(rows - rows[own]) <= radius) & (abs(columns - columns[own]) <= radius)
        exact = np.mean((every - every[own]) ** 2, axis=1)
        assert chosen[0] == own
        assert near[chosen].all()
        assert len(set(chosen)) == 16
        np.testing.assert_allclose(
            [distances, exact[chosen]], [np.sort(exact[near])[:16]] * 2, 1e-5
        )
