"""From files to the verdict: a given truth, and what ingest and calibration found."""

import numpy as np
import pytest
from scipy import ndimage

import dndx
from dndx.kernels.cfa import ColourFilter
from dndx.simulation.pair import latent_psnr
from tests.calibration import shots
from tests.calibration.shots import SPAN
from tests.truth.simulated import ISO_6400, shoot

BAYER = ColourFilter.parse("RGGB")
SCENE = shots.through_lens(shots.photograph()[:256, 128:384], cfa=shots.MONO)
WHITE = {"white_level": 4095}


@pytest.fixture(scope="module")
def pair():
    return shoot(noise=ISO_6400)


def run(folder, noisy, other, role="reference", cfa="RGGB"):
    """What `info` tells of the pair."""
    for name, planes in (("noisy", noisy), ("other", other)):
        np.save(folder / f"{name}.npy", BAYER.merge(np.float32(planes)))
    iso = 6400 if role == "truth" else 100
    rows = f"noisy.npy,s,6400,0.01,noisy\nother.npy,s,{iso},{64 / iso},{role}\n"
    (folder / "list.csv").write_text("path,scene,iso,exposure_time,role\n" + rows)
    levels = {"black_level": 0, "white_level": 1}
    assert not dndx.run(folder / "list.csv", folder / "store", cfa=cfa, **levels).failures
    (told,) = dndx.info(folder / "store")["pairs"]
    return told


@pytest.mark.parametrize(("shift", "gain"), [(1, 1), (0, 1.15)])
def test_a_wrong_truth_is_not_good(tmp_path, pair, shift, gain):
    truth = gain * np.roll(pair.latent, shift, 2)
    told = run(tmp_path, pair.noisy, truth, "truth")
    assert told["verdict"] == "poor"
    assert told["truth_psnr"] == pytest.approx(pair.psnr(truth), abs=2)
    assert ("2.0 pixels off" in told["advice"][0]) == bool(shift)


@pytest.mark.parametrize("share", [0.002, 0.2])
def test_a_truths_nan_are_not_valid(tmp_path, pair, share):
    is_missing = np.random.default_rng(0).random(pair.latent.shape) < share
    told = run(tmp_path, pair.noisy, np.where(is_missing, np.nan, pair.latent), "truth")
    assert told["verdict"] == "good"
    np.testing.assert_array_equal(dndx.open_pairs(tmp_path / "store").valid[0], ~is_missing)


def test_a_doubtful_colour_filter_stays_with_the_pair(tmp_path, pair):
    told = run(tmp_path, pair.noisy, pair.reference, cfa="GRBG")
    assert told["verdict"] == "fair"
    assert "may not be GRBG" in " ".join(told["advice"])
    dndx.report(tmp_path / "store", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "may not be GRBG" in page[page.index('<article id="pair-1"') :]


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_noise_reduction_stays_with_the_pair(tmp_path, pair, share):
    noise = pair.noisy - pair.latent
    noisy = pair.noisy + share * (ndimage.uniform_filter(noise, (1, 3, 3)) - noise)
    told = run(tmp_path, noisy, pair.reference)
    assert told["verdict"] != "good"
    assert "noise reduction" in " ".join(told["advice"])


@pytest.mark.parametrize("seed", range(3))
def test_a_clean_short_exposure_is_told_nothing(tmp_path, seed):
    options = {"isos": [1600], "exposure_ratio": 100, "shape": (256, 384), "seed": seed}
    dndx.simulate(tmp_path / "in", ["photograph"], **options)
    (made,) = dndx.run(tmp_path / "in", tmp_path / "store").made
    assert made.summary.verdict == "good"
    assert all("known only to be at least" in advice for advice in made.summary.advice)


@pytest.mark.parametrize(
    ("top", "stated", "verdict"),
    [(3000, {}, "fair"), (12000, {}, "fair"), (40000, {}, "good"), (3000, WHITE, "good")],
)
def test_a_white_level_that_no_frame_comes_near_is_a_guess(tmp_path, top, stated, verdict):
    rng, light = np.random.default_rng(0), top * SCENE[0]
    for iso in (100, 3200):
        gain = top / 10_000 * iso / 1000
        counts = rng.poisson(light / gain) * gain + rng.normal(100, 2 * gain + 1, light.shape)
        np.save(tmp_path / f"{iso}.npy", np.uint16(counts.round().clip(0)))
    rows = "100.npy,s,100,0.32\n3200.npy,s,3200,0.01\n"
    (tmp_path / "list.csv").write_text("path,scene,iso,exposure_time\n" + rows)
    options = {"cfa": "mono", "black_level": 100} | stated
    (made,) = dndx.run(tmp_path / "list.csv", tmp_path / "store", **options).made
    assert made.summary.verdict == verdict
    assert ("white level is a guess" in " ".join(made.summary.advice)) == (verdict == "fair")


@pytest.mark.parametrize("shading", [0, 10, 40])
def test_shading_that_only_another_isos_darks_show_is_in_the_interval(tmp_path, shading):
    rng, light, beta = np.random.default_rng(0), SCENE / 30, np.array([4 / SPAN, (8 / SPAN) ** 2])
    pattern = shading / SPAN * np.linspace(-1, 1, light.shape[2])
    for n in range(10):
        frame = shots.shoot(light, beta, rng) + pattern
        shots.put(tmp_path, f"{n}", frame, cfa=shots.MONO, iso=1600, role="burst")
    for n in range(2):
        dark = shots.shoot(0 * light, beta / 2, rng) + pattern / 2
        shots.put(tmp_path, f"dark{n}", dark, cfa=shots.MONO, iso=800, role="dark", scene="dark")
    (made,) = dndx.make_ground_truth(tmp_path).made
    stored = dndx.open_pairs(tmp_path).isel(pair=0)
    real = latent_psnr(stored.ground_truth.values, light, stored.valid.values)
    assert made.summary.truth_psnr_low < real
    assert (made.summary.verdict == "good") == (not shading)
