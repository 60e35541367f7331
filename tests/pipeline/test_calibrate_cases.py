"""Shoots in which the first release was silently wrong. Their README has the right answers."""

import pytest

import dndx
from dndx.store.captures import read_captures
from dndx.store.store import Store
from tests.calibration.shots import in_counts, said


@pytest.fixture
def cameras(shared_data, tmp_path):
    def calibrate(case):
        dndx.ingest(shared_data / "cases" / case, tmp_path)
        return dndx.calibrate(tmp_path).cameras

    return calibrate


def beta1(noise, iso):
    return noise.at(iso)[:, 0].mean()


@pytest.mark.parametrize(
    "case", ["sharp-lens", "fine-bands", "mains-bands", "dead-pixels", "stray-reference"]
)
def test_what_spoils_a_truth_does_not_spoil_the_noise(cameras, case):
    (noise,) = cameras(case)
    for iso in noise.isos:
        # Behind a sharp lens, a reference's β1 moves by 4% with the rounding of its shift.
        most = 0.09 if (case, iso) == ("sharp-lens", 100) else 0.06
        assert beta1(noise, iso) == pytest.approx(2e-7 * iso, rel=most)
        assert in_counts(noise, "row_sigma", iso) == 0
        assert not said(noise, iso)


def test_black_drift(cameras):
    (noise,) = cameras("black-drift")
    assert noise.beta2.mean() == pytest.approx(1e-7, rel=0.05)
    assert in_counts(noise, "black_offset", 1600) == pytest.approx(4, abs=0.2)
    assert "black level of a/short" in said(noise, 1600)


def test_baked_shading(cameras):
    assert "shading" in said(cameras("baked-shading")[0], 3200)


def test_row_noise(cameras):
    (noise,) = cameras("row-noise")
    assert [in_counts(noise, "row_sigma", iso) for iso in (100, 400)] == pytest.approx(
        [2, 2], rel=0.15
    )


def test_column_noise(cameras):
    (noise,) = cameras("column-noise")
    assert in_counts(noise, "beta2", 400) == pytest.approx(25, rel=0.15)
    assert in_counts(noise, "column_sigma", 400) == pytest.approx(3, rel=0.15)
    assert "columns share" in said(noise, 400)


def test_two_sensors(cameras):
    found = {noise.camera: beta1(noise, 1600) for noise in cameras("two-sensors")}
    assert found == pytest.approx({"Fone F1 (wide)": 3.2e-4, "Fone F1 (tele)": 4.5e-4}, rel=0.05)


def test_binned_mode(cameras):
    found = [beta1(noise, 3200) for noise in cameras("binned-mode")]
    assert found == pytest.approx([1.6e-4, 6.4e-4], rel=0.08)


def test_stacked_mean(cameras, tmp_path):
    (noise,) = cameras("stacked-mean/catalog.csv")
    mean, noisy = (noise.of(c)[:, 0].mean() for c in read_captures(Store.open(tmp_path)))
    assert noisy == beta1(noise, 1600) == pytest.approx(3.2e-4, rel=0.03)
    assert mean == pytest.approx(3.2e-4 / 25, rel=0.15)
