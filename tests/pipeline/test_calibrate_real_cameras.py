import numpy as np
import pytest

import dndx
from tests.calibration.shots import findings


@pytest.fixture
def calibrated(shared_data, tmp_path):
    def calibrate(folder):
        dndx.ingest(shared_data / folder, tmp_path / "store.zarr")
        return dndx.calibrate(tmp_path / "store.zarr").cameras[0]

    return calibrate


def test_ccd_flats_give_their_photon_transfer_line(calibrated):
    beta1, beta2 = calibrated("ccd_flats").at(100)[0]
    y = np.linspace(0, 1, 200)
    np.testing.assert_allclose((beta1 * y + beta2) ** 0.5, (6.92e-5 * y + 5.7e-7) ** 0.5, rtol=0.02)


def test_a_hand_held_street_agrees_with_foi_and_between_the_greens(calibrated):
    noise = calibrated("d5000")
    assert findings(noise, 200)["phi"] < 0.05
    assert abs(noise.beta1[0, 1] - noise.beta1[0, 2]) < 2 * noise.beta1_stderr[0, 1]
    assert noise.beta1_stderr.max() < 0.1 * noise.beta1.min()


def test_a_pattern_of_amplifiers_is_neither_noise_nor_correlation(calibrated):
    noise = calibrated("mono_room")
    assert abs(findings(noise, 100)["correlation"]) < 0.1
    # In the shadows nearly all is rounding to 8 bits.
    assert noise.beta2[0, 0] * 255**2 == pytest.approx(1 / 12, rel=0.5)
