import cv2
import numpy as np
import pytest
from scipy import integrate, ndimage, stats

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.noise_model import Debias, clipped_mean
from dndx.truth.kernels.resampling import bilinear
from dndx.truth.kernels.resampling.kriging import Kriging, SiteClasses
from dndx.truth.kernels.resampling.resampler import Resampler, Stack, propagate_clipping
from dndx.truth.kernels.residual import cell_sums as cells
from dndx.truth.kernels.residual.guided_filter import guided_interior


def guided_filter(guide, source, radius, eps):
    padded = (np.pad(plane, 2 * radius, "symmetric") for plane in (guide, source))
    return guided_interior(*padded, radius, radius, eps)


def resampled(resampler, stack, box):
    tiles, out = resampler.tiles(box), np.empty((stack.planes.shape[1], *box.shape), np.float32)
    resampler.apply(stack, box, tiles, resampler.kernels(tiles)[1], out)
    return out


def picture(seed, shape=(90, 130)):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), 3)
    return (smooth + 0.4 * (smooth > 0.5)).astype(np.float32)


@pytest.mark.parametrize(("radius", "eps"), [(1, 1e-3), (8, 1e-2), (40, 1e-2)])
def test_the_guided_filter_agrees_with_opencv(radius, eps):
    guide, source = picture(0), picture(1)
    expected = cv2.ximgproc.guidedFilter(guide, source, radius, eps)
    np.testing.assert_allclose(guided_filter(guide, source, radius, eps), expected, atol=1e-4)


def test_masked_pixels_do_not_bleed_through_the_guided_filter():
    guide = picture(0)
    source = 0.3 * guide + 0.1
    holed = source.copy()
    holed[30:36, 50:56] = np.nan
    np.testing.assert_allclose(guided_filter(guide, holed, 8, 1e-9), source, atol=1e-3)


@pytest.mark.parametrize("beta", [(2e-5, 1e-8), (1e-3, 1e-5), (0.1, 1e-2)])
@pytest.mark.parametrize("clip", [(0, 1), (-0.03, 0.9)])
def test_the_clipped_mean_agrees_with_quadrature(beta, clip):
    levels = np.array([0, 1e-4, 0.003, 0.05, 0.5, 0.88, 0.97, 1.0], np.float32)
    expected = []
    for y in levels.astype(float):
        sigma = np.sqrt(beta[0] * y + beta[1])
        z = np.linspace(-9, 9, 20001)
        expected.append(integrate.simpson(np.clip(y + sigma * z, *clip) * stats.norm.pdf(z), x=z))
    np.testing.assert_allclose(clipped_mean(levels, beta, clip), expected, atol=1e-7)
    Debias(np.array(beta), np.array(clip), gaussian=True).forward(levels)
    np.testing.assert_allclose(levels, expected, atol=1e-5)


@pytest.mark.parametrize("beta", [(1e-3, 1e-5), (0.1, 1e-2)])
def test_the_inverse_undoes_the_clipped_mean(beta):
    levels = np.linspace(0, 1, 1001)
    means = clipped_mean(levels, beta, (0, 1)).astype(np.float32)
    Debias(np.array(beta), np.array([0, 1]), gaussian=True).inverse(means)
    np.testing.assert_allclose(means, levels, atol=3e-5)


@pytest.mark.parametrize("shift", [(0.3, -0.8), (-2.25, 4.0)])
def test_the_bilinear_shift_agrees_with_scipy(shift):
    plane, box = picture(2), Box(10, 10, 70, 100)
    source = plane[bilinear.source_box(box, np.array(shift)).within(Box.whole(plane.shape))]
    moved = bilinear.interpolate(np.ascontiguousarray(source), np.array(shift))
    np.testing.assert_allclose(
        moved, ndimage.shift(plane, shift, order=1)[10:70, 10:100], atol=1e-6
    )


@pytest.mark.parametrize("cfa", ["GRBG", "xtrans", "quad", "mono"])
def test_generic_kernels_follow_a_turning_scene_without_seams(cfa):
    cfa, size = ColourFilter.parse(cfa), (240, 360)
    layout = SiteClasses(cfa)
    motion = Motion([(0.4, -1.3), (0, 0.6), (-0.6, 0)], size)
    gains = 1 + 0.3 * layout.colours[:, None, None]

    def frame(y, x):
        return (gains * cfa.split(2 + np.sin(y / 9) * np.cos(x / 7))).astype(np.float32)

    y, x = np.indices(size)
    back = motion.at(y, x)
    reference, expected = frame(y, x), frame(y - back[..., 0], x - back[..., 1])
    kriging = Kriging(layout, reference.mean(axis=(1, 2)))
    resampler, whole = Resampler(kriging, [motion], 128), Box.whole(reference.shape)
    box = whole.grown(-8)
    moved = resampled(resampler, Stack(reference[None], [whole]), box)
    error = moved - expected[box.within(whole)]
    assert np.abs(error).max() < 0.1 * np.abs(reference - expected).max()


def test_cell_sums_are_weighted_sums_without_flagged_or_hot_pixels():
    rng = np.random.default_rng(0)
    means = np.stack([picture(3, (37, 42)), picture(4, (37, 42))])
    noisy = (means + rng.normal(0, 0.01, means.shape)).astype(np.float32)
    flags = (rng.random(means.shape) < 0.1).astype(np.uint8)
    noisy[0, 9, 9] += 0.5
    sums = cells.cell_sums(
        means, noisy, flags, np.array([(1e-3, 1e-4)] * 2), 4, 0.1, False
    ).channels
    slopes = (ndimage.correlate1d(means, [1, 0, -1], axis, mode="nearest") for axis in (1, 2))
    above, below = means[:, np.r_[2, 3, :35]], means[:, np.r_[2:37, 33, 34]]
    around = (ndimage.correlate1d(above + means + below, [1, 0, 1, 0, 1], 2) - means) / 8
    steps = np.pad(2 * (around - means)[..., 2:-2], [(0, 0), (0, 0), (2, 2)])
    weight = (flags == 0) / (1e-3 * means + 1e-4 + sum((0.025 * s) ** 2 for s in (*slopes, steps)))
    weight[0, 9, 9] = weight[..., 0] = weight[..., -1] = 0
    products = np.pad(weight * (means - noisy), [(0, 0), (0, 3), (0, 2)])
    expected = products.reshape(2, 10, 4, 11, 4).sum(axis=(2, 4))
    np.testing.assert_allclose(sums[cells.WR], expected, atol=2e-3)


@pytest.mark.parametrize("name", ["RGGB", "mono", "xtrans"])
@pytest.mark.parametrize("references", [1, 2])
def test_clipping_near_marks_is_that_of_resampling_them_all(name, references):
    cfa, rng, box = ColourFilter.parse(name), np.random.default_rng(0), Box(10, 10, 70, 150)
    motions = [
        Motion([[0.4 + j, -1.3], [0, 0.5], [-0.5, 0]], (999, 999)) for j in range(references)
    ]
    resampler = Resampler(Kriging(SiteClasses(cfa), np.full(len(cfa.sites), 0.5)), motions, 128)
    tiles = resampler.tiles(box)
    sources = resampler.sources(tiles, 2)
    marks = rng.random((references, len(cfa.sites), *sources[0].shape)) < 4e-4 / len(cfa.sites)
    marks[0, :, 20:30, 25:70] = True
    planes = np.where(marks, np.float32(1), np.float32(0.5))
    clips = np.broadcast_to([0.0, 1.0], (references, len(cfa.sites), 2))
    weights = resampler.kernels(tiles)[1]
    flags = propagate_clipping(resampler, Stack(planes, sources), box, tiles, weights, clips)
    weight = np.abs(resampled(resampler, Stack(marks.astype(np.float32), sources), box))
    assert 0.02 < flags.astype(bool).mean() < 0.3
    np.testing.assert_array_equal(flags > 0, weight > 0.02)
