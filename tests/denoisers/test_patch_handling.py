import numpy as np
import pytest
import scipy.fft

from dndx.denoisers.common import patches
from dndx.denoisers.common import patches as transforms
from dndx.denoisers.common.patches import match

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
    np.testing.assert_allclose(transforms.dct(8), expected, atol=1e-12)


def test_the_wavelet_has_the_one_and_five_vanishing_moments_of_its_name():
    matrix, x = transforms.bior15(32), np.arange(32.0)
    np.testing.assert_allclose(matrix[1:] @ np.ones(32), 0, atol=1e-12)
    after_one_low_pass = matrix[10:14]  # The rows of the second level that do not wrap around.
    np.testing.assert_allclose(after_one_low_pass @ ((-1) ** x * x**4), 0, atol=1e-8)
    assert np.abs(after_one_low_pass @ ((-1) ** x * x**6)).min() > 1
