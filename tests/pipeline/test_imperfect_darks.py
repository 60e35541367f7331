"""Dark frames as people have them. The truth is right by default, or its stated error holds."""

from dataclasses import dataclass

import numpy as np
import pytest

import dndx
from dndx.store.captures import read_captures
from dndx.store.store import Store
from tests.calibration.shots import (
    BLACK,
    SPAN,
    calibrated,
    in_counts,
    photograph,
    put,
    said,
    through_lens,
)

LIGHT = 600 * through_lens(photograph()[::2, ::2])  # counts in the noisy frame
GAIN, READ = 4, 8  # counts for an electron, and of noise, at ISO 1600
Y, X = np.mgrid[0:1:128j, 0:1:128j]


@dataclass
class Sensor:
    """Its pair is `seconds` at ISO 1600, and 16 times as long at ISO 100. Levels are counts."""

    store: object
    seconds: float = 0.1
    fixed: object = 0.0  # of the read-out
    current: object = 0.0  # in the noisy frame
    lowest: int = 0

    def __post_init__(self):
        self.rng = np.random.default_rng(0)

    def counts(self, light, iso=1600):
        gain = GAIN * iso / 1600
        shot = gain * self.rng.poisson(np.broadcast_to(light, LIGHT.shape) / gain)
        return shot + self.rng.normal(self.fixed, READ if iso == 1600 else 2, LIGHT.shape)

    def put(self, name, counts, iso=1600, **labels):
        labels = {"exposure_time": self.seconds * 1600 / iso, "lowest": self.lowest} | labels
        put(self.store, name, counts / SPAN, iso=iso, **labels)

    def put_darks(self, count=4, factor=1.0, name="dark", **labels):
        for i in range(count):
            self.put(f"{name}{i}", self.counts(factor * self.current), role="dark", **labels)

    def put_pair(self, **labels):
        for name, iso in (("reference", 100), ("noisy", 1600)):
            self.put(name, self.counts(LIGHT + self.current, iso), iso, **labels)

    def pair(self):
        assert not dndx.make_ground_truth(self.store).failures
        return dndx.open_pairs(self.store).isel(pair=0).compute()


def dark_current(mean):
    return mean * np.random.default_rng(1).gamma(4, 1 / 4, LIGHT.shape)


def error_of(pair):
    return (pair.ground_truth * SPAN - LIGHT).where(pair.valid)


def assert_claim_holds(pair):
    real = -10 * np.log10(float(np.square(error_of(pair) / SPAN).mean()))
    assert real > pair.truth_psnr_low


@pytest.mark.parametrize(("leak", "lit"), [(10, [2]), (40, [0, 3]), (2000, [5])])
def test_dark_frames_that_saw_light_are_named_and_left_out(tmp_path, leak, lit):
    sensor = Sensor(tmp_path)
    sensor.put_pair()
    for i in range(6):
        sensor.put(f"cap{i}", sensor.counts(leak * X**2 * (i in lit)), role="dark")
    noise = calibrated(tmp_path)
    assert in_counts(noise, "beta2", 1600) == pytest.approx(READ**2, rel=0.05)
    assert in_counts(noise, "column_sigma", 1600) == 0
    assert [i for i in range(6) if f"cap{i} " in said(noise, 1600)] == lit
    assert "black level" not in said(noise, 1600)


@pytest.mark.parametrize(("averaged", "fixed"), [(4, 0), (25, 6)])
def test_a_master_dark_gives_its_pattern_and_not_its_noise(tmp_path, averaged, fixed):
    sensor = Sensor(tmp_path, fixed=np.random.default_rng(1).normal(0, fixed, LIGHT.shape))
    sensor.put_pair()
    sensor.put("master", np.mean([sensor.counts(0) for _ in range(averaged)], axis=0), role="dark")
    pair = sensor.pair()
    shadows = (pair.noisy.values * SPAN - LIGHT)[LIGHT < 20]
    variance = shadows.var() - GAIN * LIGHT[LIGHT < 20].mean()
    assert variance == pytest.approx(READ**2, rel=0.15)
    assert float(pair.beta2.mean()) * SPAN**2 == pytest.approx(READ**2, rel=0.2)
    assert_claim_holds(pair)


@pytest.mark.parametrize(
    ("factor", "labels", "bias"),
    [
        (1, {}, 0),
        (4, {"exposure_time": 16}, 0),
        (0.5, {"exposure_time": 2}, 2),
        (2.2, {"details": {"temperature": 7}}, 0),
        (2.2, {}, 2),  # warmer, which no file says
    ],
)
def test_dark_current_is_scaled_to_the_pictures(tmp_path, factor, labels, bias):
    sensor = Sensor(tmp_path, seconds=4, current=dark_current(20))
    sensor.put_pair(details={"temperature": 0})
    sensor.put_darks(6, factor, **labels)
    sensor.put_darks(bias, 0, "bias", exposure_time=0.001)
    pair = sensor.pair()
    assert abs(error_of(pair).mean()) < 2
    assert_claim_holds(pair)
    assert float(pair.beta2.mean()) * SPAN**2 == pytest.approx(READ**2 + GAIN * 20, rel=0.25)


@pytest.mark.parametrize(("peak", "factor"), [(40, 1), (400, 1), (100, 3)])
def test_amplifier_glow_comes_off(tmp_path, peak, factor):
    sensor = Sensor(tmp_path, seconds=4, current=peak * np.exp(-8 * (X**2 + Y**2)))
    sensor.put_pair()
    sensor.put_darks(4, factor, exposure_time=4 * factor)
    pair = sensor.pair()
    assert abs(error_of(pair)[:, :32, :32].mean()) < 2
    assert_claim_holds(pair)


@pytest.mark.parametrize("shading", [20, 80])
def test_the_claim_holds_a_pattern_that_jumps_between_two_isos(tmp_path, shading):
    sensor = Sensor(tmp_path)
    sensor.put("reference", sensor.counts(LIGHT, 100), 100)
    sensor.put_darks(2, name="low", iso=800)
    sensor.fixed = shading * (X - 0.5)
    sensor.put("noisy", sensor.counts(LIGHT))
    sensor.put_darks(2, name="high", iso=6400)
    assert_claim_holds(sensor.pair())


@pytest.mark.parametrize("below", [1.4, 3])
def test_dark_frames_that_are_mostly_zero_do_no_harm(tmp_path, below):
    """The true black lies `below` σ under the lowest count, so 92% or 99.9% of them clip."""
    sensor = Sensor(tmp_path, fixed=-below * READ, lowest=BLACK)
    sensor.put_pair()
    without, warnings = sensor.pair(), calibrated(tmp_path).findings_at(1600).remarks
    sensor.put_darks()
    pair = sensor.pair()
    assert abs((pair.ground_truth - without.ground_truth).mean()) * SPAN < 0.2
    np.testing.assert_allclose(pair.beta2, without.beta2, rtol=0.02)
    (added,) = set(calibrated(tmp_path).findings_at(1600).remarks) - set(warnings)
    assert "measure neither" in added


@pytest.mark.parametrize(
    ("folder", "glow", "role"),
    [
        ("darks", 0, "dark"),
        ("dark", 0, "dark"),
        ("darks/iso800", 300, "dark"),
        ("Darks_30s", 300, "dark"),
        ("dark", 300, "burst"),  # on one channel, a glow looks like a dim scene
        ("darks-and-lights", 300, "burst"),
    ],
)
def test_a_folders_name_marks_dark_frames_beside_a_burst(tmp_path, folder, glow, role):
    (tmp_path / "shoot" / folder).mkdir(parents=True)
    counts = Sensor(None).counts(glow * np.exp(-8 * (X**2 + Y**2)))[0] + BLACK
    np.save(tmp_path / "shoot" / folder / "0.npy", counts.astype("u2"))
    sensor = {"cfa": "mono", "iso": 800, "black_level": BLACK, "white_level": BLACK + SPAN}
    assert not dndx.ingest(tmp_path / "shoot", tmp_path / "s", role="burst", **sensor).failures
    assert [capture.role for capture in read_captures(Store.open(tmp_path / "s"))] == [role]
