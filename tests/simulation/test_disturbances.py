"""What real shoots bring, each against its closed form."""

import numpy as np
import pytest
import rawpy
from scipy import ndimage

from dndx import simulate
from dndx.errors import DndxError, UsageError
from dndx.simulation.optics import MARGIN, OpticalImage
from dndx.simulation.pair import Changes, Sensor, simulate_pair
from tests.simulation.answers import read_arrays

SMALL = (96, 144)
QUIET = {"noise": (0, 0), "reference_noise": (0, 0), "shape": SMALL}
ROWS = np.arange(SMALL[0])[:, None]


def flat(level=0.25, changes=None, sensor=None, **options):
    sensor = Sensor(neutral=(1, 1, 1), **sensor or {})
    return simulate_pair(level, changes=Changes(**changes or {}), sensor=sensor, **QUIET | options)


def mosaic(planes):
    return Sensor().colour_filter.merge(planes)


@pytest.mark.parametrize("binning", [4, 6])
def test_a_binned_pixel_is_the_mean_of_its_square(binning):
    side = 48 + 2 * MARGIN
    grey = np.random.default_rng(0).uniform(0.2, 0.8, (side * binning,) * 2).astype(np.float32)
    sensor = Sensor(cfa="mono", blur=0.3, binning=binning)
    shift = np.array([1.5, -2.5])  # canvas pixels; pixel centres then fall on the spline's knots
    (plane,) = OpticalImage(np.stack([grey] * 3), sensor).sample((48, 48), shift / binning)
    lens = ndimage.fourier_gaussian(np.fft.fft2(grey), binning * (0.3**2 - 1 / 12) ** 0.5)
    moved = np.fft.ifft2(ndimage.fourier_shift(lens, shift)).real
    binned = moved.reshape(side, binning, side, binning).mean(axis=(1, 3))
    assert np.std(plane - binned[MARGIN:-MARGIN, MARGIN:-MARGIN]) < 0.001 * binned.std()


def test_a_sharp_lens_aliases_so_that_interpolation_fails():
    def error(blur):
        sensor, changes = Sensor(cfa="mono", blur=blur, binning=4), Changes(shift=(0.5, 0.5))
        pair = simulate_pair("grass", sensor=sensor, changes=changes, **QUIET)
        moved = ndimage.shift(pair.reference[0], (0.5, 0.5), order=5)
        return np.std((moved - pair.latent[0])[8:-8, 8:-8])

    assert error(0.45) > 20 * error(0.9)


def test_the_colours_of_grass_share_only_part_of_their_detail():
    def grass(cfa, channel):
        pair = simulate_pair("grass", sensor=Sensor(cfa=cfa, blur=0.5), changes=Changes(), **QUIET)
        return np.diff(np.log(pair.latent[channel])).ravel()

    assert 0.6 < np.corrcoef(grass("RGGB", 0), grass("BGGR", 3))[0, 1] < 0.97


def test_tiles_repeat():
    latent = simulate_pair("tiles", changes=Changes(), **QUIET).latent[:, 4:-4, 4:-4]
    np.testing.assert_allclose(latent[:, 12:, 12:], latent[:, :-12, :-12], atol=1e-5)
    assert latent[0].std() > 0.01


def test_a_raw_file_gives_its_own_scene_binned(tmp_path):
    still = {"shift": (0, 0), "gain": 1, "isos": [200], "shape": (288, 288)}
    simulate(tmp_path, ["photograph"], name="a", **still)
    original = read_arrays(tmp_path, "a", "a-iso200")["latent"][1]
    sensor = Sensor(blur=0.3, binning=4)
    pair = simulate_pair(
        tmp_path / "a" / "a-iso200.dng", shape=(48, 48), sensor=sensor, changes=Changes()
    )
    binned = original.reshape(72, 2, 72, 2).mean(axis=(1, 3))[MARGIN:-MARGIN, MARGIN:-MARGIN]
    assert np.corrcoef(pair.latent[1].ravel(), binned[::2, 1::2].ravel())[0, 1] > 0.97
    (tmp_path / "junk.nef").write_text("junk")
    with pytest.raises(DndxError, match=r"junk\.nef as a scene"):
        simulate_pair(tmp_path / "junk.nef")


def test_references_take_the_poses_given():
    pair = simulate_pair(changes=Changes(shift=(2, 0)), poses=[(0, 0), (2, 0)], **QUIET)
    assert pair.shifts == ((2, 0), (0, 0))
    np.testing.assert_allclose(pair.stacked_references()[1], pair.latent, atol=4e-5)


def test_a_burst_has_one_noise_and_flickers_in_every_frame():
    pair = simulate_pair("flat", shape=SMALL, burst=True, references=2)
    assert pair.changes.alpha1 == 1
    assert pair.references[1][1].std() == pytest.approx(pair.noisy[1].std(), rel=0.05)
    pair = flat(changes={"flicker": 0.1, "flicker_period": 24}, burst=True)
    assert pair.reference.std() == pytest.approx(0.025 / 2**0.5, rel=0.01)
    assert np.abs(pair.reference - pair.latent).max() > 0.002


def test_flicker_and_alternating_iso_scale_the_rows_of_the_noisy_frame():
    pair = flat(changes={"flicker": 0.04, "flicker_period": 24, "dual_iso": 8})
    expected = 0.25 * (1 + 0.04 * np.sin(2 * np.pi * ROWS / 24)) * np.where(ROWS % 4 < 2, 1, 1 / 8)
    assert np.abs(mosaic(pair.latent) - expected).max() < 1e-5
    assert np.abs(pair.noisy - pair.latent).max() < 4e-5
    assert np.ptp(pair.reference) == 0


def test_fixed_gains_and_dead_pixels_stay_with_the_sensor():
    pair = flat(changes={"shift": (3, 5)}, sensor={"gain_spread": 0.005, "dead_pixels": 0.02})
    assert pair.latent.std() == pytest.approx(0.25 * 0.005, rel=0.03)
    np.testing.assert_allclose(pair.latent / pair.pixel_gain, 0.25, rtol=1e-5)
    np.testing.assert_allclose(pair.reference, pair.noisy, atol=7e-5)
    assert pair.dead.mean() == pytest.approx(0.02, rel=0.2)
    assert ((pair.sensor.counts(pair.noisy) == 0) == mosaic(pair.dead)).all()


def test_row_noise_adds_one_offset_to_each_row_of_the_sensor():
    plain, rows = (flat(noise=(0, 1e-4), sensor={"row_noise": share}) for share in (0, 0.5))
    added = mosaic(rows.noisy - plain.noisy)
    assert added.std(axis=1).max() < 1e-4
    assert added.mean(axis=1).std() == pytest.approx(0.005, rel=0.2)


def test_responses_that_are_not_linear():
    assert flat(0.5, {"bend": 0.04}).reference.mean() == pytest.approx(0.49, abs=1e-4)
    pair = flat(sensor={"gamma": 2})
    np.testing.assert_allclose([pair.noisy, pair.reference, pair.latent], 0.5, atol=1e-4)
    soft = {"saturation": 0.8, "saturation_spread": 0.03}
    assert np.abs(flat(0.5, sensor=soft).noisy - 0.5).max() < 1e-4
    full = flat(3.0, sensor=soft, noise=(1e-3, 0))
    assert (full.noisy.mean(), full.noisy.std()) == pytest.approx((0.8, 0.024), rel=0.02)
    np.testing.assert_allclose(full.noisy, full.reference, atol=1e-4)


def test_a_cloud_and_vignetting_dim_the_reference():
    shade = flat(changes={"cloud": 0.3}).reference / 0.25
    assert (shade.min(), shade.max()) == pytest.approx((0.7, 1), abs=0.01)
    shade = flat(changes={"vignetting": 0.4}).reference[0] / 0.25
    assert (shade[0, 0], shade[24, 36]) == pytest.approx((0.6, 1), abs=0.01)


def test_shake_and_another_aperture_blur_the_reference_alone():
    def spread(plane):
        y, x = np.indices(plane.shape)
        return np.trace(np.cov(y.ravel(), x.ravel(), aweights=plane.ravel().clip(0), ddof=0))

    spot = np.zeros((144, 144), np.float32)
    spot[70:74, 70:74] = 1
    options = QUIET | {"shape": (48, 48), "sensor": Sensor(cfa="mono")}
    for changes, added in [(Changes(shake=3), 9 / 12), (Changes(reference_blur=1.5), 2 * 1.44)]:
        pair = simulate_pair(spot, changes=changes, **options)
        assert spread(pair.reference[0]) - spread(pair.latent[0]) == pytest.approx(added, rel=0.03)


def test_a_filter_lengthens_the_exposure_and_a_burst_has_equal_frames(tmp_path):
    def seconds(path):
        with rawpy.imread(str(path)) as raw:
            return raw.other.shutter_speed

    simulate(tmp_path, ["flat"], name="nd", shape=SMALL, isos=[800], nd_filter=5)
    assert [seconds(path) for path in sorted(tmp_path.glob("nd/*.dng"))] == [1 / 16, 16]
    shoot = simulate(tmp_path, ["grass"], name="b", shape=SMALL, isos=[100], burst=3)
    assert [seconds(path) for path in tmp_path.glob("b/*.dng")] == [0.5] * 3
    assert {frame["alpha1"] for frame in shoot.frames} == {1}
    assert len({frame["shift_x"] for frame in shoot.frames}) == 3


def test_values_out_of_range_are_named(tmp_path):
    with pytest.raises(UsageError, match=r"binning is 2\.5"):
        Sensor(binning=2.5)
    with pytest.raises(UsageError, match="flicker is 4"):
        simulate(tmp_path / "out", flicker=4)
    assert not list(tmp_path.iterdir())
