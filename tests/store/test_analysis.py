"""What a study in xarray asks of a store. Graphs are built where nothing may be computed."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import binned_statistic

import dndx


def test_two_arrays_select_points(filled):
    pairs = dndx.open_pairs(filled.path)
    scenes = xr.DataArray(["yard", "hall"], {"point": ["a", "b"]})
    found = pairs.sel(scene=scenes, iso=xr.DataArray([800, 3200], dims="point"), camera="Alpha")
    np.testing.assert_array_equal(found.ground_truth.sel(point="b"), filled.truths["hall", 3200][0])
    assert (found.scene.values.tolist(), found.iso.values.tolist()) == (
        ["yard", "hall"],
        [800, 3200],
    )
    table = dndx.open_table(filled.path).isel(pair=[3, 1])
    assert pairs.sel(scene=table.scene, iso=table.iso).pair.values.tolist() == list(
        table.pair.values
    )
    with pytest.raises(KeyError, match="0 frames have"):
        pairs.sel(scene=xr.DataArray(["lone"], dims="p"), iso=xr.DataArray([3200], dims="p"))


def test_pixels_are_binned_by_a_lazy_array(filled, no_compute):
    edges = [0, 0.25, 0.5, 1]
    with no_compute():
        pairs = dndx.open_pairs(filled.path, scene="hall")
        means = pairs.noisy.groupby_bins(pairs.ground_truth, edges).mean()
    truth, noisy = (pairs[name].values.ravel() for name in ("ground_truth", "noisy"))
    expected = binned_statistic(truth[truth > 0], noisy[truth > 0], bins=edges).statistic
    np.testing.assert_allclose(means, expected, rtol=1e-4)


def test_the_crops_give_the_stored_scores(demo_folder, no_compute):
    store = demo_folder / "shoot.zarr"
    with no_compute():
        crops = dndx.open_crops(store)
        psnr = dndx.psnr(crops.noisy, crops.ground_truth, valid=crops.valid)
        by_camera = psnr.groupby("camera").mean()
    stored = (
        dndx.open_scores(store).psnr.sel(denoiser="noisy", evaluated_on="raw").max("applied_on")
    )
    assert (psnr - stored).sizes == stored.sizes
    np.testing.assert_allclose(psnr, stored, atol=1e-3)
    np.testing.assert_allclose(by_camera, stored.groupby("camera").mean(), atol=1e-3)


def test_unscored_crops_of_any_sensors_are_those_that_will_be_scored(tmp_path):
    for n, (cfa, shape) in enumerate([("RGGB", (96, 128)), ("mono", (80, 112))]):
        options = {"cfa": cfa, "shape": shape, "isos": [1600], "seed": n}
        dndx.simulate(tmp_path / "shoot" / cfa, ["photograph"], **options)
    dndx.run(tmp_path / "shoot", store := tmp_path / "store")
    crops = dndx.open_crops(store)
    stored = dndx.benchmark(store, lambda noisy, nlf: noisy, spaces="raw").scores.psnr[0, 0, 0]
    psnr = dndx.psnr(crops.noisy, crops.ground_truth, valid=crops.valid)
    assert set(crops.cfa.values) == {"RGGB", "mono"}
    np.testing.assert_allclose(psnr, stored, atol=1e-3)
    for pair in dndx.iter_pairs(store):
        own = crops.sel(scene=[pair.scene.item()], channel=pair.channel).isel(crop=0)
        np.testing.assert_array_equal(own[["beta1", "beta2"]].to_array(), [pair.beta1, pair.beta2])


def test_the_steps_run_straight_after_ingest(demo_folder, tmp_path, no_compute):
    dndx.ingest(demo_folder / "shoot", store := tmp_path / "store")
    with no_compute():
        pairs = dndx.open_pairs(store, truth=False)
        motion = dndx.estimate_shift(pairs.reference, pairs.noisy)
        moved = dndx.shift(pairs.reference, motion.shift_y, motion.shift_x)
        fit = dndx.fit_tobit(moved, pairs.noisy)
        scaled = dndx.clipped_mean(fit.alpha1 * moved + fit.alpha2, fit)
        light = dndx.guided_filter(scaled, scaled - pairs.noisy)
        changes = dndx.find_changes(pairs.reference, pairs.noisy)
        carried = dndx.resample(pairs.reference, pairs.noisy)
    made = dndx.open_pairs(demo_folder / "shoot.zarr")
    assert list(pairs) == ["noisy", "reference"]
    for result in (motion, moved, fit, scaled, light, changes, carried):
        for label in ("pair", "camera", "scene", "iso"):
            assert result[label].values.tolist() == made[label].values.tolist()
    one = {"scene": "phone", "iso": 1600}
    np.testing.assert_allclose(fit.alpha1.sel(one), made.alpha1.sel(one), rtol=0.03)
    assert float(motion.shift_x.sel(one)) == pytest.approx(float(made.shift_x.sel(one)), abs=0.05)
    assert abs(float(light.sel(one).mean())) < 1e-3


def test_every_variable_labels_its_axis(demo_folder):
    store = demo_folder / "shoot.zarr"
    openers = "captures", "pairs", "table", "noise", "scores", "crops"
    datasets = [getattr(dndx, f"open_{name}")(store) for name in openers]
    pair = datasets[1].isel(pair=0)
    steps = dndx.ground_truth, dndx.estimate_shift, dndx.fit_tobit, dndx.estimate_noise
    datasets += [step(pair.reference, pair.noisy) for step in steps]
    datasets += [dndx.assess(pair.ground_truth, pair), dndx.views.noise_points(store)]
    datasets.append(xr.open_dataset(next(demo_folder.rglob("*.dng")), engine="dndx"))
    variables = [(name, each.attrs) for dataset in datasets for name, each in dataset.items()]
    assert not [name for name, attrs in variables if not {"units", "long_name"} <= attrs.keys()]
    assert pair.truth_psnr.units == "dB"
