import io

import numpy as np
import pytest
import xarray as xr
from PIL.ImageColor import getrgb

import dndx
from dndx import views
from dndx.errors import UsageError
from dndx.views.rendering import FLAG_COLOURS
from tests.views import known


@pytest.fixture
def pair(store):
    colour = {"white_balance": (2, 1, 1, 1), "colour_matrix": tuple(np.eye(3).tolist())}
    known.add_pair(store, size=(480, 720), **colour)
    return dndx.open_pairs(store)


def inside(image, top, left, bottom, right):
    return image[known.part(image.shape, top + 0.05, left + 0.05, bottom - 0.05, right - 0.05)]


@pytest.mark.parametrize("channel", [slice(None), "B"])
def test_the_residual_is_in_sigmas_and_leaves_flagged_pixels_out(pair, ax, channel):
    assert views.plot_residual(pair.sel(channel=channel), ax=ax) is ax
    views.plot_residual(pair.sel(channel=channel), "aligned", ax=ax)
    final, aligned = (image.get_array().filled(np.nan) for image in ax.images)
    assert inside(final, *known.WRONG).mean() == pytest.approx(1, abs=0.1)
    assert np.isnan(inside(final, *known.MOVED)).all()
    assert np.nanstd(aligned) < 0.08


def test_the_mask_has_each_reason_in_its_place_and_colour(pair, ax):
    picture = np.moveaxis(views.plot_mask(pair, ax=ax).images[0].get_array(), -1, 0).astype(int)
    shown = inside(picture, *known.MOVED).mean(axis=(1, 2))
    np.testing.assert_allclose(shown, getrgb(FLAG_COLOURS["moved"]), atol=35)
    assert not np.ptp(inside(picture, *known.WRONG), axis=0).any()
    assert [text.get_text() for text in ax.get_legend().texts] == ["moved"]


def test_a_picture_takes_the_cameras_white_balance(pair, ax):
    image = views.plot_picture(pair.ground_truth, ax=ax).images[0]
    red, green, blue = np.median((np.asarray(image.get_array()) / 255) ** 2.2, axis=(0, 1))
    assert (red / green, blue / green) == pytest.approx((2, 1), abs=0.04)
    assert image.get_extent() == [0, 720, 480, 0]


def test_crops_stand_side_by_side_at_full_resolution(pair, ax):
    views.plot_crops(pair[["noisy", "ground_truth"]].isel(y=slice(20), x=slice(30)), ax=ax)
    noisy, truth = (np.asarray(image.get_array(), float) for image in ax.images)
    assert noisy.shape == (40, 60, 3)
    assert np.diff(noisy, axis=0).std() > 2 * np.diff(truth, axis=0).std()
    assert ax.images[0].get_extent()[1] < ax.images[1].get_extent()[0]


def test_crops_have_an_enlarged_inset_and_their_scores(pair, ax):
    part = pair.squeeze().isel(y=slice(48), x=slice(48))
    crops = {f"method {n}": part.noisy for n in range(6)} | {"Truth": part.ground_truth}
    views.plot_crops(crops, inset=(30, 20), ax=ax)
    assert len({tuple(image.get_extent()[2:]) for image in ax.images}) == 1
    psnr, ssim = (float(f(part.noisy, part.ground_truth)) for f in (dndx.psnr, dndx.ssim))
    captions = [text.get_text() for text in ax.texts]
    assert (captions[0], captions[6]) == (f"method 0\n{psnr:.2f} dB / {ssim:.4f}", "Truth")
    detail = ax.child_axes[6].images[0].get_array()
    top, left = np.subtract((30, 20), np.array(detail.shape[:2]) // 2)
    whole = ax.images[6].get_array()
    assert np.array_equal(detail, whole[top:, left:][: len(detail), : len(detail)])


def test_noise_curves_pass_through_the_measured_points(shoot, ax):
    store = shoot / "shoot.zarr"
    noise = dndx.open_noise(store).sel(iso=6400)
    lines = views.plot_noise_curves(noise, points=views.noise_points(store), ax=ax).lines
    assert [text.get_text() for text in ax.get_legend().texts] == [f"ISO 6400, {c}" for c in "RGB"]
    beta1, beta2 = (
        float(noise[name].sel(channel="B").values.item()) for name in ("beta1", "beta2")
    )
    for line, tolerance in zip(lines[-2:], (0.1, 0.01), strict=True):
        level, sigma = line.get_data()
        assert np.median(abs(sigma / np.sqrt(beta1 * level + beta2) - 1)) < tolerance


def test_bars_are_two_standard_errors_and_other_cameras_gaps_are_dropped(ax):
    beta = xr.DataArray(
        [[[1e-4, np.nan], [np.nan, np.nan], [8e-4, np.nan]], [[1, 1]] * 3],
        {"camera": ["a", "b"], "iso": [100, 200, 800], "channel": ["Y", "R"]},
    )
    noise = xr.Dataset({"beta1": beta, "beta1_stderr": beta / 10})
    with pytest.raises(UsageError, match="'a', 'b'"):
        views.plot_noise_by_iso(noise, ax=ax)
    (bars,) = views.plot_noise_by_iso(noise.sel(camera="a"), ax=ax).collections
    expected = [[[100, 0.8e-4], [100, 1.2e-4]], [[800, 6.4e-4], [800, 9.6e-4]]]
    np.testing.assert_allclose(bars.get_segments(), expected)


def test_scores_are_drawn_at_their_means_and_any_name_is_plain_text(shoot, ax):
    scores = dndx.open_scores(shoot / "shoot.zarr").compute()
    views.plot_scores(scores, ax=ax)
    means = scores.psnr.sel(applied_on="raw", evaluated_on="raw").mean("crop")
    np.testing.assert_allclose(ax.lines[0].get_xdata(), means)
    for (low, _), (high, _) in ax.collections[0].get_segments():
        assert np.isclose((low + high) / 2, means).any()
        assert high > low
    ax.figure.savefig(io.BytesIO(), format="svg")  # which fails on bad mathematics


def test_gains_are_paired_so_that_the_scenes_difficulty_cancels(shoot, ax):
    scores = dndx.open_scores(shoot / "shoot.zarr").compute().sel(denoiser=["noisy", "blur"])
    noisy = scores.psnr.sel(denoiser="noisy", drop=True) + 15 * (scores.scene == scores.scene[0])
    scores["psnr"] = noisy + 3 * (scores.denoiser == "blur")
    views.plot_gains(scores, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["blur"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [3])
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], [3, 3])
    with pytest.raises(UsageError, match="no denoiser 'best'"):
        views.plot_gains(scores, over="best")


def test_points_that_texture_swamped_are_not_drawn_and_an_unknown_value_is_a_bound(ax):
    beta = xr.DataArray([[1e-9], [1e-6]], {"iso": [100, 800], "channel": ["Y"]})
    noise = xr.Dataset({"beta1": 100 * beta, "beta2": beta, "beta2_stderr": 0 * beta + 1e-8})
    columns = {"level": [0.1, 0.2], "variance": [1, 2], "error": [3, 0.1], "iso": [100, 800]}
    points = xr.Dataset({name: ("point", values) for name, values in columns.items()})
    lines = views.plot_noise_curves(noise, points=points, ax=ax).lines
    assert [len(dots.get_xdata()) for dots in lines[::2]] == [1, 0]
    assert [curve.get_linestyle() for curve in lines[1::2]] == ["-", "--"]
    ax.clear()
    values, *_, bounds = views.plot_noise_by_iso(noise, "beta2", ax=ax).lines
    np.testing.assert_allclose(values.get_ydata().astype(float), [np.nan, 1e-6])
    np.testing.assert_allclose(bounds.get_ydata(), [2.1e-8, np.nan])


def test_the_histogram_counts_each_noisy_crop_once(shoot, ax):
    scores = dndx.open_scores(shoot / "shoot.zarr")
    views.plot_psnr_histogram(scores, ax=ax)
    assert sum(bar.get_height() for bar in ax.patches) == scores.sizes["crop"] == 8


def test_scores_by_noise_are_gains_over_the_noisy_input(shoot, ax):
    scores = dndx.open_scores(shoot / "shoot.zarr").compute().isel(crop=[0])
    views.plot_scores_by_noise(scores, applied_on="vst", ax=ax)
    psnr = scores.psnr.sel(applied_on="vst", evaluated_on="raw")
    names = [text.get_text() for text in ax.get_legend().texts]
    assert len(names) == 2
    gain = psnr.sel(denoiser="blur") - psnr.sel(denoiser="noisy")
    np.testing.assert_allclose(ax.lines[names.index("blur")].get_ydata(), gain)


def test_wrong_calls_say_what_to_give(shoot):
    pairs = dndx.open_pairs(shoot / "shoot.zarr")
    with pytest.raises(UsageError, match=r"4 along pair.*isel\(pair=0\)"):
        views.plot_picture(pairs.noisy)
    with pytest.raises(UsageError, match="lacks flags"):
        views.plot_mask(pairs.drop_vars("flags"))
    with pytest.raises(UsageError, match="shot, masked"):
        views.plot_residual(pairs, "first")
    with pytest.raises(UsageError, match="'raw', 'srgb'"):
        views.plot_scores(dndx.open_scores(shoot / "shoot.zarr"), evaluated_on="vst")
