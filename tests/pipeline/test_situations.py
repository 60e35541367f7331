"""The shared situations of real sensors, under default settings. Their README has the answers."""

import numpy as np
import pytest

import dndx

MONO = {"cfa": "mono", "iso": 1000, "black_level": 700, "white_level": 65535}
BURST = MONO | {"role": "burst"}


@pytest.mark.parametrize(
    ("source", "options", "psnr"),
    [
        ("same-hot-pixels/shoot", {}, 59.5),
        ("hot-pixels-and-drift/shoot", BURST, 82.5),
        ("fixed-pattern-in-burst/shoot", BURST, 89),
        ("darks-beside-a-burst/shoot", BURST, 81),
        ("darks-at-another-temperature/list.csv", MONO, 80.5),
        ("darks-of-another-exposure-time/list.csv", {}, 68.5),
    ],
)
def test_the_truth_is_right_and_so_is_its_claim(shared_data, tmp_path, source, options, psnr):
    source = shared_data / "situations" / source
    dndx.run(source, tmp_path / "store", **options)
    pair = dndx.open_pairs(tmp_path / "store").squeeze("pair").compute()
    latent = np.load(source.parent / "latent.npy") / (65535 - 700 if options else 1)
    real = -10 * np.log10(np.mean((pair.ground_truth.values - latent)[pair.valid.values] ** 2))
    assert pair.valid.mean() > 0.9
    assert real > psnr
    assert float(pair.truth_psnr) == pytest.approx(real, abs=1.5)


@pytest.mark.parametrize(
    ("name", "iso", "beta2"),
    [
        ("lit-frame-among-darks", 1600, 5.2e-7),
        ("master-dark", 3200, 2.06e-6),
        ("dual-gain-between-isos", 800, 2.6e-8),
    ],
)
def test_the_read_noise_is_within_its_interval(shared_data, tmp_path, name, iso, beta2):
    dndx.ingest(shared_data / "situations" / name / "shoot", store := tmp_path / "store")
    dndx.calibrate(store, isos=[iso])
    noise = dndx.open_noise(store).sel(iso=iso).mean().compute()
    assert noise.beta2.item() == pytest.approx(beta2, rel=0.03, abs=2 * noise.beta2_stderr.item())
