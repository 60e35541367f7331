"""A user's program, written against commit 619ec8f. It must keep passing as it stands.

It uses released names alone, and asks only for what stays true when results become more accurate.
"""

import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image
from scipy.ndimage import gaussian_filter

import dndx
from dndx.errors import DndxError, Failure, UsageError
from dndx.simulation.pair import Changes, Sensor, simulate_pair
from dndx.simulation.recipe import Recipe, make_recipes, read_scenes

BAYER = ["R", "G1", "G2", "B"]
SONY = "Simulated Sony A7R"
LABELS = ["camera", "scene", "iso", "name"]


def smooth(noisy, nlf):
    assert noisy.dtype == np.float32
    assert 0 <= noisy.min() <= noisy.max() <= 1
    assert {"a", "b", "sigma"} <= set(nlf)
    return gaussian_filter(noisy, 0.4, axes=(0, 1))


@dndx.denoisers.all_channels
def untouched(noisy, nlf):
    assert len(noisy) == len(nlf["sigma"]) == 4
    return noisy


def command(*words, status=0):
    line = [sys.executable, "-m", "dndx", *map(str, words)]
    done = subprocess.run(line, capture_output=True, encoding="utf-8")
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """The release's store, to read."""
    folder = tmp_path_factory.mktemp("released")
    with zipfile.ZipFile(Path(__file__).with_name("store.zip")) as archive:
        archive.extractall(folder)
    return folder / "store.zarr"


@pytest.fixture
def copy(store, tmp_path):
    """The same, to change."""
    return shutil.copytree(store, tmp_path / "copy.zarr")


@pytest.fixture(scope="module")
def shoot(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shoot")
    return dndx.simulate(folder, ["photograph"], name="yard", isos=[6400], shape=(192, 256))


@pytest.fixture(scope="module")
def known():
    """A lazy pair with its answer."""
    changes = Changes(gain=1.05, shift=(0.6, -1.2))
    sensor = Sensor(clip_at_black=True)
    pair = simulate_pair(noise=(1e-2, 1e-4), changes=changes, sensor=sensor, seed=3)
    return pair.to_dataset().chunk(y=64)


def test_select_pairs_and_captures(store):
    pairs = dndx.open_pairs(store, camera=SONY, scene="desk")
    assert pairs.noisy.dims == ("pair", "channel", "y", "x")
    assert pairs.noisy.chunks
    assert pairs.channel.values.tolist() == BAYER

    pair = pairs.sel(scene="desk", iso=6400)
    assert pair.ground_truth.dims == ("channel", "y", "x")
    assert pair["name"].item() == "desk-iso6400"
    assert pairs.sel(name="desk-iso800").iso.item() == 800
    assert pairs.sel(scene="desk").sizes["pair"] == 2
    assert pairs.sel(iso=[6400]).sizes["pair"] == 1
    assert pairs.sel(camera=SONY, iso=[800, 6400]).sizes["pair"] == 2
    assert pairs.sel(iso=slice(1000, None)).iso.values.tolist() == [6400]
    assert pairs.sel(iso=pairs.iso > 1000).iso.values.tolist() == [6400]
    assert pairs.noisy.sel(iso=800, channel="G1").dims == ("y", "x")
    with pytest.raises(KeyError):
        pairs.sel(scene="elsewhere")

    frames = dndx.open_captures(store, scene="desk", chunks=-1).intensity
    np.testing.assert_array_equal(frames.sel(iso=6400), pair.noisy)
    np.testing.assert_allclose(frames.sel(iso=100).mean("capture"), pair.reference, atol=1e-6)
    np.testing.assert_array_equal(pair.valid, pair.flags == 0)
    assert dndx.open_captures(store, role="dark").sizes["capture"] == 3
    assert dndx.open_pairs(store, method="paper").scene.values.tolist() == ["phone"]
    with pytest.raises(DndxError):
        dndx.open_pairs(store)  # Frames of several shapes are not one array.


def test_compute_with_pairs(store):
    pairs = dndx.open_pairs(store, scene="desk", chunks=16)
    residual = (pairs.noisy - pairs.ground_truth).where(pairs.valid)
    sigma = residual.groupby("iso").std(...).compute()
    assert sigma.sel(iso=6400) > sigma.sel(iso=800)

    both = pairs.truth_psnr - pairs.truth_psnr.sel(iso=[6400])
    assert both.values.tolist() == [0]
    table = pairs.truth_psnr.drop_indexes(LABELS).to_dataframe()
    assert sorted(table["iso"]) == [800, 6400]

    # Two crops of one size are compared pixel by pixel, wherever they were cut.
    plane = pairs.noisy.sel(iso=800, channel="R")
    assert (plane.isel(x=slice(0, 8)) - plane.isel(x=slice(4, 12))).sizes["x"] == 8


def test_read_noise_and_scores(store):
    noise = dndx.open_noise(store).sel(camera=SONY)
    assert (noise.beta1.sel(iso=6400, channel=BAYER) > noise.beta1.sel(iso=800)).all()
    assert noise.origin.sel(iso=12800).item() == "interpolated"
    assert dndx.open_noise(store, camera=SONY, iso=800).beta1.dims == ("camera", "iso", "channel")

    scores = dndx.open_scores(store)
    assert scores.psnr.dims == ("denoiser", "applied_on", "evaluated_on", "crop")
    means = scores.psnr.sel(applied_on="vst", evaluated_on="raw").sel(iso=6400).mean("crop")
    assert means.to_series()["bm3d"] > means.to_series()["noisy"]
    rows = scores.drop_indexes(LABELS).to_dataframe().dropna(subset="psnr")
    assert {"desk", "mono", "xtrans", "café/桌"} <= set(rows["scene"])
    assert "blur" in dndx.open_scores(store, denoiser="blur", scene="mono").denoiser


def test_from_raw_files_to_a_truth(shoot, tmp_path):
    answer, new = shoot.frames[-1], tmp_path / "new.zarr"
    preview = dndx.preview(shoot.folder)
    (planned,) = preview.pairing.pairs
    assert planned.noisy.label == "yard/yard-iso6400"
    assert [frame.name for frame in planned.references] == ["yard-reference"]

    preview.write_catalog(tmp_path / "list.csv")
    assert len(dndx.ingest(tmp_path / "list.csv", new).added) == 2
    assert not dndx.calibrate(new, export=tmp_path / "camera.yaml").failures
    assert len(dndx.make_ground_truth(new).made) == 1
    again = dndx.run(tmp_path / "list.csv", new)
    assert (len(again.added), len(again.made), len(again.kept), again.failures) == (0, 0, 1, [])

    pair = dndx.open_pairs(new).isel(pair=0)
    with np.load(shoot.folder / "yard/yard-iso6400.answer.npz") as arrays:
        latent = pair.noisy.copy(data=arrays["latent"])
    before, after = (
        dndx.psnr(x, latent, valid=pair.valid) for x in (pair.noisy, pair.ground_truth)
    )
    assert after > before + 6
    assert float(pair.shift_x) == pytest.approx(answer["shift_x"], abs=0.1)
    np.testing.assert_allclose(pair.alpha1, answer["alpha1"], rtol=0.03)
    assert dndx.add_noise(np.zeros((4, 8, 8)), tmp_path / "camera.yaml", iso=6400, seed=0).any()

    frame = xr.open_dataset(shoot.folder / "yard/yard-iso6400.dng", engine="dndx", chunks={})
    assert (frame.camera.item(), frame.iso.item()) == (SONY, 6400)
    np.testing.assert_array_equal(frame.intensity, pair.noisy)

    tree = xr.open_datatree(new, engine="zarr", consolidated=False)
    (capture,) = (node for node in tree["captures"].children.values() if node.iso == 6400)
    counts, black, white = capture.counts, capture.black_level, capture.white_level
    np.testing.assert_allclose((counts - black) / (white - black), pair.noisy, atol=1e-6)


def test_go_on_with_the_old_store(shoot, copy, tmp_path):
    (path,) = dndx.export_masks(copy, tmp_path / "masks", scene="desk", iso=6400)
    with Image.open(path) as image:
        assert image.convert("L").getpixel((10, 10)) == 255
        image.paste("white", (60, 40, 70, 50))
        image.save(path)
    assert dndx.import_masks(copy, tmp_path / "masks").changed == ["desk/desk-iso6400"]

    result = dndx.run(shoot.folder, copy)
    assert not result.failures
    assert len(result.made) + len(result.kept) == len(dndx.info(copy)["pairs"]) == 8
    flags = dndx.open_pairs(copy, scene="desk").flags.sel(iso=6400).values
    assert (flags[:, 4:12, 2:14] & 16).all()
    assert (flags[:, 20:25, 30:35] & 16).all()


def test_benchmark(copy, tmp_path):
    mine, options = {"smooth": smooth, "untouched": untouched}, {"scene": "desk", "spaces": ["raw"]}
    result = dndx.benchmark(copy, mine, tables=[tmp_path / "scores.csv"], **options)
    assert result.computed
    assert not result.failures
    assert "smooth" in (tmp_path / "scores.csv").read_text(encoding="utf-8")
    row = result.summary.sel(metric="psnr", applied_on="raw", evaluated_on="raw")
    assert {"mean", "low", "high", "gap", "gap_low", "gap_high"} <= set(row)
    assert float(row["mean"].sel(denoiser="untouched") - row["mean"].sel(denoiser="noisy")) == (
        pytest.approx(0, abs=1e-3)
    )
    assert "smooth" in result.by_noise_level.denoiser
    assert dndx.benchmark(copy, mine, **options).computed == 0
    assert "smooth" not in dndx.benchmark(copy, forget=["smooth"], **options).scores.denoiser


def test_host_a_benchmark(copy, tmp_path):
    public, sent = tmp_path / "public", tmp_path / "sent"
    assert dndx.export(copy, public, truth=False, scene="phone").pairs == 1
    assert (public / "images_raw/0001.mat").is_file()
    assert not list(public.glob("truth*/*"))
    assert [path.name for path in dndx.bundle(public, sent, smooth).files] == ["0001.mat"]
    assert not dndx.score(copy, sent, name="team 2").failures

    dndx.benchmark(copy, {"smooth": smooth}, spaces=["raw"], scene="phone")
    psnr = dndx.open_scores(copy, scene="phone").psnr.sel(applied_on="raw", evaluated_on="raw")
    assert psnr.sel(denoiser="smooth").notnull().all()
    np.testing.assert_allclose(psnr.sel(denoiser="team 2"), psnr.sel(denoiser="smooth"), atol=0.01)


def test_score_a_submission_to_the_old_export(store, copy):
    result = dndx.score(copy, store.with_name("submission"))
    assert not result.failures
    place = {"applied_on": "raw", "evaluated_on": "raw"}
    (label,) = set(result.scores.denoiser.values) - {"noisy"}
    then = dndx.open_scores(store, scene="desk").psnr.sel(denoiser="team 1", **place)
    np.testing.assert_allclose(result.scores.psnr.sel(denoiser=label, **place), then, atol=0.01)


def test_export_arrays_and_raw_files(store, tmp_path):
    pair = dndx.open_pairs(store, scene="phone").isel(pair=0)
    for kind in ("npy", "dng"):
        assert not dndx.export(store, tmp_path / kind, format=kind, scene="phone").failures
    for name in ("noisy", "ground_truth", "valid"):
        exported = np.load(tmp_path / f"npy/phone/phone-iso3200_{name}.npy")
        np.testing.assert_array_equal(exported, pair[name])
    frame = xr.open_dataset(tmp_path / "dng/phone/phone-iso3200_noisy.dng", engine="dndx")
    np.testing.assert_array_equal(frame.intensity, pair.noisy)


@pytest.mark.parametrize("method", ["matched", "paper"])
def test_ground_truth_of_arrays(known, method):
    truth = dndx.ground_truth(known.reference, known.noisy, method=method)
    assert truth.ground_truth.chunks
    truth = truth.compute()
    assert {"flags", "alpha1", "shift_y", "truth_psnr", "verdict"} <= set(truth.variables)
    assert truth.valid.mean() > 0.8
    before = dndx.psnr(known.noisy, known.latent, valid=truth.valid)
    assert dndx.psnr(truth.ground_truth, known.latent, valid=truth.valid) > before + 3


def test_the_paper_step_by_step(known):
    reference, noisy = known.reference, known.noisy
    noise = dndx.estimate_noise(noisy, reference).compute()
    np.testing.assert_allclose(noise.beta1, known.beta1, rtol=0.25)
    fit = dndx.fit_tobit(reference, noisy, noise=noise).compute()
    np.testing.assert_allclose(fit.alpha1, 1.05, rtol=0.02)
    motion = dndx.estimate_shift(reference, noisy).compute()
    np.testing.assert_allclose([motion.shift_y, motion.shift_x], [0.6, -1.2], atol=0.1)

    moved = dndx.shift(fit.alpha1 * reference + fit.alpha2, motion.shift_y, motion.shift_x)
    mean = dndx.clipped_mean(moved.assign_coords(noisy.coords), noise)
    drift = dndx.guided_filter(mean, mean - noisy, radius=20)
    truth = dndx.inverse_clipped_mean(mean - drift, noise).compute()
    valid = truth.notnull() & (known.latent < 0.9)
    assert dndx.psnr(truth, known.latent, valid=valid) > dndx.psnr(noisy, known.latent, valid=valid)


def test_noise_spaces_and_metrics(store):
    noise = (1e-3, 1e-5)
    clean = xr.DataArray(np.full((4, 64, 64), 0.2, np.float32), dims=("channel", "y", "x"))
    noisy = dndx.add_noise(clean, noise, seed=0)
    assert float(noisy.var()) == pytest.approx(2.1e-4, rel=0.1)
    stable = dndx.vst(noisy, noise)
    assert float(stable.std()) == pytest.approx(1, rel=0.1)
    np.testing.assert_allclose(dndx.inverse_vst(stable, noise), noisy, atol=2e-3)
    assert float(dndx.psnr(clean + 0.01, clean)) == pytest.approx(40, abs=1e-3)
    assert dndx.psnr(noisy, clean, per_channel=True).dims == ("channel",)
    assert float(dndx.ssim(clean, clean)) == pytest.approx(1)
    assert 0 < dndx.ssim(noisy, clean) < 1

    pairs = dndx.open_pairs(store, scene="desk")
    assert dndx.psnr(pairs.noisy, pairs.ground_truth, valid=pairs.valid).dims == ("pair",)
    picture = dndx.to_srgb(pairs.noisy).compute()
    assert dict(picture.sizes) == {"pair": 2, "y": 80, "x": 112, "rgb": 3}
    assert 0 <= picture.min() < picture.max() <= 1
    again = dndx.add_noise(pairs.ground_truth.sel(iso=800), dndx.open_noise(store), seed=1)
    assert again.dims == ("channel", "y", "x")


def test_denoisers():
    names = ["bm3d", "wnnm", "ksvd", "epll", "foe", "ncsr", "mlp", "tnrd"]
    assert set(names) <= set(dndx.denoisers.names())
    assert all(callable(dndx.denoisers.get(name)) for name in names)
    assert dndx.denoisers.wants_all_channels(untouched)
    assert not dndx.denoisers.wants_all_channels(dndx.denoisers.get(smooth))
    noisy = np.random.default_rng(0).normal(0.5, 0.05, (48, 48)).astype(np.float32)
    denoised = dndx.denoisers.get("bm3d")(noisy, {"sigma": 0.05})
    assert (denoised.shape, denoised.dtype) == (noisy.shape, np.float32)
    assert denoised.std() < 0.02


def test_train(tmp_path):
    for seed in range(2):
        picture = gaussian_filter(np.random.default_rng(seed).uniform(0, 255, (128, 128)), 1)
        Image.fromarray(picture.astype(np.uint8)).save(tmp_path / f"{seed}.png")
    weights = dndx.train("foe", tmp_path, tmp_path / "mine.npz", effort=1e-6)
    assert callable(dndx.denoisers.get(weights))


def test_plots_and_report(store, tmp_path):
    views, scores = dndx.views, dndx.open_scores(store)
    pair = dndx.open_pairs(store, scene="desk", iso=6400)
    noise = dndx.open_noise(store, camera=SONY)
    plots = [
        (views.plot_picture, [pair.noisy], {}),
        (views.plot_mask, [pair], {}),
        (views.plot_residual, [pair, "aligned"], {}),
        (views.plot_crops, [{"noisy": pair.noisy, "truth": pair.ground_truth}], {}),
        (views.plot_noise_curves, [noise], {"points": views.noise_points(store)}),
        (views.plot_noise_by_iso, [noise, "beta2"], {}),
        (views.plot_scores, [scores, "ssim"], {"evaluated_on": "srgb"}),
        (views.plot_psnr_histogram, [scores], {}),
        (views.plot_scores_by_noise, [scores], {}),
    ]
    for plot, arguments, options in plots:
        ax = Figure().subplots()
        assert plot(*arguments, ax=ax, **options) is ax
        assert ax.has_data(), plot

    report = dndx.report(store, tmp_path / "report.html", scene="desk", pictures=1)
    assert not report.failures
    assert "desk-iso6400" in report.path.read_text(encoding="utf-8")


def test_plan_recipes_and_validation(store, tmp_path):
    shots = dndx.plan("1/4", [800], scenes="desk").scenes["desk"]
    assert ("noisy", 800, "1/30") in [(shot.role, shot.iso, shot.shutter) for shot in shots]

    (tmp_path / "recipe.yaml").write_text("isos: [1600]\nscenes: [{scene: chart}]")
    (recipe,) = make_recipes(read_scenes(tmp_path / "recipe.yaml"))
    assert recipe == Recipe(name="chart-1", scene="chart", isos=(1600,))

    bias = dndx.validate(only=["figure7"]).results["figure7"]
    assert float(bias.clipped_mean.sel(latent=1)) == pytest.approx(0.955, abs=0.005)


def test_errors(shoot, store, tmp_path):
    with pytest.raises(dndx.DndxError, match="absent"):
        dndx.open_pairs(tmp_path / "absent.zarr")
    with pytest.raises(UsageError):
        dndx.denoisers.get("no-such-denoiser")
    with pytest.raises(DndxError):
        dndx.edit_mask(store, browser=False, scene="elsewhere")
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(DndxError):
        dndx.demo(tmp_path)

    folder = shutil.copytree(shoot.folder, tmp_path / "raw")
    (folder / "yard/torn.dng").write_bytes(b"not a picture")
    result = dndx.ingest(folder, tmp_path / "new.zarr")
    (failure,) = result.failures
    assert isinstance(failure, Failure)
    assert "torn" in failure.item
    assert len(result.added) == 2


def test_commands(shoot, store, tmp_path):
    assert json.loads(command("info", store, "--json").stdout) == dndx.info(store)
    assert "absent" in command("info", tmp_path / "absent.zarr", status=1).stderr
    command("run", "--no-such-option", status=2)

    new, table = tmp_path / "new.zarr", tmp_path / "table.md"
    json.loads(command("run", shoot.folder, new, "--method=paper", "--workers=0", "--json").stdout)
    assert [pair["method"] for pair in dndx.info(new)["pairs"]] == ["paper"]
    (tmp_path / "mine.py").write_text("def same(noisy, nlf):\n    return noisy\n")
    denoiser = f"copycat={tmp_path / 'mine.py'}:same"
    options = ["--space=raw", "--crops=1", "--crop-size=64", "--workers=0", "--table", table]
    assert "copycat" in command("benchmark", new, "--denoiser", denoiser, *options).stdout
    assert "copycat" in table.read_text(encoding="utf-8")
