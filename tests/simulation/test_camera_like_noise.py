import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dndx
from dndx.errors import DndxError, UsageError
from tests.calibration.shots import (
    SPAN,
    chart,
    labelled,
    noise_at,
    put,
    put_series,
    shoot,
    stripes,
    through_lens,
)

STATED = {
    "beta1": 1e-3,
    "beta2": 1e-4,
    "row_sigma": 4e-3,
    "column_sigma": 3e-3,
    "tail_lambda": -0.05,
}
DARK = np.zeros((4, 400, 400), np.float32)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Calibrated at ISO 100 and 1600. Its dark frames have rows of 6 counts and a bright column."""
    store, rng = tmp_path_factory.mktemp("darks"), np.random.default_rng(0)
    latent = through_lens(chart(384))
    put_series(store, latent, [100, 1600], rng)
    for i in range(3):
        frame = shoot(0 * latent, noise_at(1600), rng) + stripes(rng, latent.shape, rows=6)
        frame[:, :, 7] += 20 / SPAN
        put(store, f"dark{i}", frame, iso=1600, role="dark")
    dndx.calibrate(store)
    return store


def test_beta2_is_split_into_rows_columns_and_tails():
    noisy = dndx.add_noise(DARK, STATED, read_noise="calibrated", seed=0)
    rows, columns = noisy.mean(axis=2), noisy.mean(axis=1)
    assert (noisy.var(), rows.std(), columns.std()) == pytest.approx((1e-4, 4e-3, 3e-3), rel=0.08)
    # Red and the first green share the sensor's rows, red and the second its columns.
    np.testing.assert_allclose(np.corrcoef(rows)[0], [1, 1, 0, 0], atol=0.15)
    np.testing.assert_allclose(np.corrcoef(columns)[0], [1, 0, 1, 0], atol=0.15)
    pixels = noisy - rows[..., None] - columns[:, None] + noisy.mean(axis=(1, 2), keepdims=True)
    law = stats.tukeylambda(-0.05)
    shares = [0.001, 0.1, 0.75, 0.999]
    np.testing.assert_allclose(
        np.quantile(pixels / pixels.std(), shares), law.ppf(shares) / law.std(), rtol=0.03
    )


def test_rounding_keeps_the_variance_and_chunks_change_nothing(no_compute):
    clean, noise = labelled(DARK + 0.05), STATED | {"quantisation_step": 0.02}
    noisy = dndx.add_noise(clean, noise, read_noise="calibrated", seed=1)
    np.testing.assert_allclose(noisy / 0.02, np.rint(noisy / 0.02), atol=1e-4)
    assert float(noisy.var()) == pytest.approx(1.5e-4, rel=0.03)
    with no_compute():
        lazy = dndx.add_noise(clean.chunk(channel=3, y=150), noise, read_noise="calibrated", seed=1)
    np.testing.assert_array_equal(lazy, noisy)


def test_an_iso_between_those_measured(store):
    noisy = dndx.add_noise(
        DARK + 0.1, dndx.open_noise(store), iso=800, read_noise="calibrated", seed=0
    )
    assert noisy.var() == pytest.approx(noise_at(800) @ [0.1, 1], rel=0.03)
    assert 1 < np.sqrt(noisy.mean(axis=2).var() - noisy.var() / 400) * SPAN < 6


@pytest.mark.parametrize("iso", [1600, 800])
def test_dark_frames_are_the_read_noise(store, iso):
    noise, light = dndx.open_noise(store), np.zeros((3, 4, 100, 192), "f4")
    noisy = dndx.add_noise(light, noise, iso=iso, darks=store, seed=0) * SPAN
    scale = {1600: 1, 800: 0.49}[iso]
    assert noisy[..., 7].mean() == pytest.approx(20 * scale, rel=0.15)
    assert noisy[..., 8:].std() == pytest.approx(np.hypot(12.8, 6) * scale, rel=0.08)
    assert np.abs(np.corrcoef(noisy[..., 8:].reshape(3, -1)) - np.eye(3)).max() < 0.2
    lit = dndx.add_noise(light + 0.2, noise, iso=iso, darks=store, seed=0)
    assert (lit - noisy / SPAN).var() == pytest.approx(0.2 * noise_at(iso)[0], rel=0.04)


def test_simulate_takes_a_camera_files_read_noise_or_a_stores_darks(store, tmp_path):
    dndx.calibrate(store, export=tmp_path / "camera.yaml")
    for name, options in {"file": {"read_noise": "calibrated"}, "darks": {"darks": store}}.items():
        shoot = dndx.simulate(
            tmp_path / name,
            ["dark"],
            camera=tmp_path / "camera.yaml",
            isos=[1600],
            shape=(384, 256),
            **options,
        )
        assert not shoot.failures
        (path,) = shoot.folder.glob("*/*iso1600.dng")
        frame = xr.open_dataset(path, engine="dndx").intensity
        assert float(frame.mean("x").std()) * SPAN == pytest.approx(6, rel=0.15)


def test_the_report_compares_real_with_synthetic_noise(store, tmp_path):
    report = dndx.report(store, tmp_path / "report.html")
    assert not report.failures
    assert "scene/dark1 and scene/dark2" in report.path.read_text(encoding="utf-8")


def test_wrong_calls_say_what_to_do(store):
    with pytest.raises(UsageError, match="states none of"):
        dndx.add_noise(DARK, "sony-a7r", iso=800, read_noise="calibrated")
    with pytest.raises(UsageError, match="not both"):
        dndx.add_noise(DARK, STATED, read_noise="calibrated", darks=store)
    with pytest.raises(UsageError, match="'gaussian' or 'calibrated'"):
        dndx.add_noise(DARK, STATED, read_noise="real")
    with pytest.raises(DndxError, match="smaller images"):
        dndx.add_noise(DARK, STATED, darks=store)
