"""Hot pixels that every frame has, on a tripod and under drifting stars."""

import numpy as np
import pytest
import tifffile

import dndx
from dndx.kernels import flags
from dndx.simulation.options import Sensor
from tests.truth.simulated import psnr_of, shoot, truth_of

MONO = {"cfa": "mono", "iso": 1000, "black_level": 700, "white_level": 65535, "role": "burst"}
SPAN = 65535 - 700


def heated(pair, share, heights):
    """Where the same hot pixels were added to all frames of the pair."""
    rng, shape = np.random.default_rng(1), pair.noisy.shape
    hot = (rng.random(shape) < share) * rng.uniform(*heights, shape)
    for frame in (pair.noisy, *pair.references):
        frame[:] = np.minimum(frame + hot, 1)
    return hot > 0


@pytest.mark.parametrize(
    ("cfa", "shift", "count", "share", "method"),
    [
        ("RGGB", (0, 0), 1, 0.0005, "matched"),
        ("RGGB", (0, 0.25), 2, 0.005, "matched"),
        ("RGGB", (1.3, -2.4), 1, 0.002, "matched"),
        ("mono", (0, 0), 1, 0.002, "matched"),
        ("xtrans", (0, 0.25), 1, 0.002, "matched"),
        ("RGGB", (0, 0.25), 1, 0.002, "paper"),
    ],
)
def test_they_are_not_valid_and_cost_little(cfa, shift, count, share, method):
    pair = shoot(sensor=Sensor(cfa=cfa), changes={"shift": shift}, poses=[(0, 0)] * count)
    sound = truth_of(pair, method=method)
    least = min(psnr_of(pair, sound), float(sound.truth_psnr)) - 2
    hot = heated(pair, share, (0.1, 0.5))
    truth = truth_of(pair, method=method)
    assert truth.valid.values[hot].mean() < 0.05
    assert truth.valid.mean() > 0.9
    np.testing.assert_allclose([truth.shift_y, truth.shift_x], shift, atol=0.03)
    assert psnr_of(pair, truth) > psnr_of(pair, sound) - 2.5
    assert least < float(truth.truth_psnr) < psnr_of(pair, truth) + 2


def test_faint_ones_leave_the_stated_error_true():
    pair = shoot(changes={"shift": (0, 0)})
    heated(pair, 0.003, (0.01, 0.08))
    truth = truth_of(pair)
    assert float(truth.truth_psnr) == pytest.approx(psnr_of(pair, truth), abs=1.5)


def test_the_papers_method_calls_known_defects_so():
    pair = shoot(sensor=Sensor(dead_pixels=0.001))
    for frame in (pair.noisy, pair.reference):
        frame[pair.dead] = np.nan
    marks = truth_of(pair, method="paper")["flags"].values[:, 4:-4, 4:-4]
    assert (marks[pair.dead[:, 4:-4, 4:-4]] == flags.DEFECT).all()
    assert not (marks & flags.OUTSIDE).any()


def night_sky(folder, drift, blur, heat):
    """The pair of a burst of stars, its latent image, and where the sensor is hot."""
    rng, (y, x) = np.random.default_rng(3), np.indices((256, 256))
    stars = np.column_stack(
        [rng.uniform(0, 256, (80, 2)), 60 * (1 + rng.pareto(1, 80)).clip(0, 80)]
    )
    hot = (rng.random(y.shape) < 0.002) * rng.exponential(heat, y.shape)

    def sky(frame):
        spots = (
            peak
            * np.exp(
                -((y - v - frame * drift[0]) ** 2 + (x - u - frame * drift[1]) ** 2) / 2 / blur**2
            )
            for v, u, peak in stars
        )
        return 100 + sum(spots)

    skies = np.array([sky(frame) for frame in range(6)])
    counts = rng.normal(rng.poisson(skies + hot) + 700, 3).round().astype(np.uint16)
    (folder / "shoot/sky").mkdir(parents=True)
    tifffile.imwrite(folder / "shoot/sky/burst.tif", counts, photometric="minisblack")
    dndx.run(folder / "shoot", folder / "store", **MONO)
    return dndx.open_pairs(folder / "store").isel(pair=0).compute(), skies[0], hot


@pytest.mark.parametrize(
    ("drift", "blur", "heat"),
    [
        ((1.3, -0.9), 1.5, 2000),
        ((0.3, 0.2), 1.0, 300),
        ((0, 0), 0.7, 2000),
        ((-2.1, 3), 1.2, 10000),
    ],
)
def test_the_stars_are_followed_and_kept(tmp_path, drift, blur, heat):
    pair, latent, hot = night_sky(tmp_path, drift, blur, heat)
    valid, is_defect = pair.valid.values[0], pair["flags"].values[0] & flags.DEFECT > 0
    np.testing.assert_allclose([-pair.shift_y, -pair.shift_x], drift, atol=0.05)
    assert len(dndx.info(tmp_path / "store")["pairs"][0]["references"]) == 5
    assert pair.alpha1.item() == pytest.approx(1, abs=0.07)
    assert valid.mean() > 0.9
    assert valid[hot > 150].mean() < 0.03
    assert is_defect[(latent > 200) & (hot == 0)].mean() < 0.03
    # The plain mean of five frames would be off by 22 counts² on the sky.
    assert np.mean((pair.ground_truth.values[0] * SPAN - latent)[valid] ** 2) < 27


@pytest.mark.parametrize("blur", [0.7, 1.2])
def test_sharp_stars_on_a_tripod_are_no_worse_than_the_plain_mean(tmp_path, blur):
    pair, latent, _ = night_sky(tmp_path, (0, 0), blur, 0)
    plain = tifffile.imread(tmp_path / "shoot/sky/burst.tif")[1:].mean(axis=0) - 700
    truth, valid = pair.ground_truth.values[0] * SPAN, pair.valid.values[0]
    assert valid[latent > 200].mean() > 0.9
    assert np.mean((truth - latent)[valid] ** 2) < 1.01 * np.mean((plain - latent)[valid] ** 2)
