import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from dndx.calibration.camera import load_camera, shipped_cameras
from dndx.errors import DndxError, UsageError
from dndx.simulation.optics import MARGIN, OpticalImage
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import simulate_pair

SMALL = (96, 144)
QUIET = {"noise": (0, 0), "reference_noise": (0, 0), "shape": SMALL}


def mosaic(pair, planes):
    return pair.sensor.colour_filter.merge(planes)


@pytest.mark.parametrize("cfa", ["GBRG", "mono", "xtrans"])
@pytest.mark.parametrize("rotation", [0, 3])
def test_a_moved_wave_matches_its_closed_form(cfa, rotation):
    sensor, shift = Sensor(cfa=cfa, neutral=(1, 1, 1)), (0.37, -1.62)
    frequency = np.array([18, 36]) / 120  # beyond what a Bayer plane can hold
    y, x = (np.indices((240, 240)) + 0.5) / 2 - 0.5 - MARGIN
    canvas = 0.5 + 0.4 * np.cos(2 * np.pi * (frequency[0] * y + frequency[1] * x))
    shape = tuple(180 // side for side in sensor.colour_filter.period)  # so the canvas repeats
    planes = OpticalImage(np.float32([canvas] * 3), sensor).sample(shape, shift, rotation)

    y, x = np.indices((180, 180)) - 89.5
    source = ((x - shift[1]) + 1j * (y - shift[0])) * np.exp(1j * np.radians(rotation))
    phase = frequency[0] * (source.imag + 89.5) + frequency[1] * (source.real + 89.5)
    contrast = 0.4 * np.exp(-2 * (np.pi * sensor.blur) ** 2 * (frequency**2).sum())
    expected = 0.5 + contrast * np.cos(2 * np.pi * phase)
    np.testing.assert_allclose(sensor.colour_filter.merge(planes), expected, atol=2e-4)


def test_gain_offset_and_shift_mean_what_they_say():
    changes = Changes(gain=0.9, offset=0.004, shift=(2, -4), exposure_ratio=3)
    pair = simulate_pair(changes=changes, **QUIET)
    moved = np.roll(pair.reference, (1, -2), (1, 2))[:, 1:, :-2]
    error = changes.alpha1 * moved + changes.alpha2 - pair.latent[:, 1:, :-2]
    assert np.abs(error[moved < 1]).max() < 2e-5


def test_rotation_is_anticlockwise_about_the_centre():
    pair = simulate_pair(changes=Changes(rotation=90), sensor=Sensor(cfa="mono"), **QUIET)
    turned = np.rot90(pair.reference[0, :, 24:120])
    np.testing.assert_allclose(pair.latent[0, :, 24:120], turned, atol=1e-4)


@pytest.mark.parametrize("level", [0.0, 0.3])
def test_noise_has_the_stated_variance_with_rounding_included(level):
    sensor, beta = Sensor(black_level=64, white_level=1023), (1e-4, 6e-7)
    pair = simulate_pair(level, noise=beta, sensor=sensor, changes=Changes())
    expected = beta[0] * pair.latent.mean() + beta[1]
    assert (pair.noisy - pair.latent).var() == pytest.approx(expected, rel=0.02)


def test_values_below_black_are_kept_unless_the_sensor_clips():
    assert simulate_pair("dark", shape=SMALL).noisy.min() < -0.005
    assert simulate_pair("dark", shape=SMALL, sensor=Sensor(clip_at_black=True)).noisy.min() == 0


def test_a_photograph_has_shadows_highlights_and_correlated_colours():
    latent = simulate_pair().latent
    assert (latent < 0.01).mean() > 0.03
    assert 0.001 < (latent == 1).mean() < 0.05
    assert 0.7 < np.corrcoef(latent[0].ravel(), latent[3].ravel())[0, 1] < 0.98


def test_the_seed_decides_everything():
    first, again, other = (simulate_pair(shape=SMALL, seed=seed) for seed in (4, 4, 5))
    np.testing.assert_array_equal(first.noisy, again.noisy)
    assert first.changes == again.changes != other.changes
    assert first.psnr(other.latent) < 30


def test_masks_mark_what_differs():
    pair = simulate_pair(changes=Changes(moved_object=True, hot_pixels=0.002), **QUIET)
    differs = mosaic(pair, np.abs(pair.reference - pair.latent) > 0.002)
    moved, hot = mosaic(pair, pair.moved), mosaic(pair, pair.hot)
    assert hot.sum() == round(0.002 * hot.size)
    assert differs[hot & (mosaic(pair, pair.latent) < 0.9)].all()
    assert differs[moved].mean() > 0.9
    assert not differs[~(ndimage.binary_dilation(moved, iterations=5) | hot)].any()


def test_drift_adds_and_lighting_scales():
    added = simulate_pair("flat", changes=Changes(drift=0.001), **QUIET)
    assert np.abs(added.reference - added.latent).mean() == pytest.approx(0.001, rel=0.02)
    scaled = simulate_pair("flat", changes=Changes(lighting=0.02), **QUIET)
    assert np.abs(scaled.reference / scaled.latent - 1).mean() == pytest.approx(0.02, rel=0.02)


def test_each_reference_has_its_own_pose():
    pair = simulate_pair(references=3, sensor=Sensor(cfa="mono", blur=2), **QUIET)
    assert len(set(pair.shifts)) == 3
    for reference, shift in zip(pair.references, pair.shifts, strict=True):
        scaled = pair.changes.alpha1 * reference[0] + pair.changes.alpha2
        errors = [ndimage.shift(scaled, s, mode="nearest") - pair.latent[0] for s in pair.shifts]
        assert np.argmin(np.abs(errors).mean(axis=(1, 2))) == pair.shifts.index(shift)


def test_a_picture_is_taken_as_srgb(tmp_path):
    Image.new("RGB", (40, 30), (188, 188, 188)).save(tmp_path / "grey.png")
    pair = simulate_pair(tmp_path / "grey.png", changes=Changes(), **QUIET)
    expected = 0.5029 * np.array([0.5, 1, 1, 0.65])
    np.testing.assert_allclose(pair.latent.mean(axis=(1, 2)), expected, rtol=1e-3)


def test_wrong_options_are_named():
    with pytest.raises(DndxError, match="Cannot use chrat as a scene"):
        simulate_pair("chrat")
    with pytest.raises(UsageError, match="noise has 3 channels"):
        simulate_pair(shape=SMALL, noise=np.arange(6).reshape(3, 2))
    with pytest.raises(UsageError, match="blur is"):
        Sensor(blur=0)


def test_the_shipped_cameras_are_those_of_table_1():
    ranges = {c.name: (c.base_iso, max(c.noise)) for c in shipped_cameras().values()}
    assert ranges == {
        "Sony A7R": (100, 25600),
        "Olympus E-M10": (200, 25600),
        "Sony RX100 IV": (125, 8000),
        "Huawei Nexus 6P": (100, 6400),
    }


def test_the_shipped_noise_is_dnds(shared_data):
    import h5py

    with h5py.File(shared_data / "dnd" / "info.mat") as file:
        for camera, nlf in zip(file["info/camera"][0], file["info/nlf"][0], strict=True):
            shipped = load_camera("".join(map(chr, file[camera]["type"][:, 0])))
            beta = pytest.approx((file[nlf]["a"][0, 0], file[nlf]["b"][0, 0]), rel=1e-3)
            assert beta in [(entry.beta1, entry.beta2) for entry in shipped.noise.values()]
