import numpy as np
import pytest
import skimage.data
import tifffile
from scipy import ndimage

import dndx
from dndx.graphs.frames import ArrayFrame
from dndx.graphs.reductions import FramePair
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.motion import Motion
from dndx.registration.align import align
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import simulate_pair


def found_motion(pair):
    frames = pair.to_dataset()
    found = dndx.estimate_shift(frames.reference, frames.noisy, cfa=pair.sensor.cfa, clip=(-1, 1))
    return found.compute().to_dataarray().values


def motion_between(reference, noisy, cfa="RGGB"):
    clip = np.tile(np.float32([-9, 9]), (len(noisy), 1))
    frames = (ArrayFrame(np.float32(frame)) for frame in (reference, noisy))
    return align(FramePair(*frames, ColourFilter.parse(cfa), clip, clip)).motion.compute()


def repeating(period, shape, unique=0.0, spot=False):
    """A wall of equal tiles, with faint stains or one dark spot."""
    rng = np.random.default_rng(period)
    y, x = np.indices(2 * np.add(shape, 24))
    motif = ndimage.gaussian_filter(rng.normal(size=(2 * period,) * 2), 2.5, mode="wrap")
    stains = ndimage.gaussian_filter(rng.normal(size=y.shape), 4)
    wall = (
        0.5 * motif[y % len(motif), x % len(motif)] / motif.std() + unique * stains / stains.std()
    )
    return 0.2 * np.exp(np.where(spot & (np.hypot(y - 200, x - 300) < 20), -1, wall))


@pytest.mark.parametrize("shift", [(0, 0), (0.25, -0.5), (1, 1.5), (-7.3, 12.6), (41.2, -63.9)])
def test_shifts_from_a_fraction_to_tens_of_pixels(shift):
    pair = simulate_pair(shape=(384, 512), changes=Changes(shift=shift, gain=1.05))
    np.testing.assert_allclose(found_motion(pair)[:2], shift, atol=0.02)


@pytest.mark.parametrize("cfa", ["BGGR", "xtrans", "mono"])
def test_rotation_is_anticlockwise_on_any_sensor(cfa):
    changes = Changes(shift=(1.2, -2.7), rotation=0.2)
    pair = simulate_pair(shape=(384, 480), changes=changes, sensor=Sensor(cfa=cfa))
    np.testing.assert_allclose(found_motion(pair), (1.2, -2.7, 0.2), atol=0.03)


def test_a_bold_mover_does_not_outvote_a_faint_scene():
    changes = Changes(shift=(0.3, -0.6), moved_object=True)
    pair = simulate_pair(skimage.data.rocket(), shape=(384, 512), changes=changes)
    np.testing.assert_allclose(found_motion(pair)[:2], (0.3, -0.6), atol=0.05)


def test_a_flat_field_stays_where_it_is():
    pair = simulate_pair("flat", noise=(2e-5, 1e-8), changes=Changes())
    assert np.abs(found_motion(pair)[:2]).max() < 0.3


@pytest.mark.parametrize("period", [10, 24, 50])
@pytest.mark.parametrize("flaw", [{"unique": 0.04}, {"spot": True}], ids=["stains", "spot"])
def test_what_does_not_repeat_settles_a_repeating_scene(period, flaw):
    shift = (5.3, 1.3 * period)
    pair = simulate_pair(repeating(period, (256, 384), **flaw), changes=Changes(shift=shift))
    motion = motion_between(pair.reference, pair.noisy)
    np.testing.assert_allclose(motion.shift, shift, atol=0.05)
    assert not motion.is_ambiguous


def test_one_window_settles_a_repeating_scene_for_all():
    shape, shift = (256, 1280), (-3.4, 31.2)
    pair = simulate_pair(repeating(24, shape, spot=True), shape=shape, changes=Changes(shift=shift))
    motion = motion_between(pair.reference, pair.noisy)
    np.testing.assert_allclose(motion.shift, shift, atol=0.05)
    assert not motion.is_ambiguous


@pytest.mark.parametrize("shift", [(3.3, -7.6), (2.2, 30.4)])
def test_a_scene_that_repeats_exactly_gets_the_least_shift_and_says_so(shift):
    pair = simulate_pair("tiles", changes=Changes(shift=shift))
    motion = motion_between(pair.reference, pair.noisy)
    np.testing.assert_allclose(motion.shift, np.add(shift, 12) % 24 - 12, atol=0.05)
    assert Motion.from_json(motion.to_json(), motion.size).is_ambiguous


@pytest.mark.parametrize("scene", ["photograph", "grass", "chart"])
def test_other_scenes_are_not_ambiguous(scene):
    pair = simulate_pair(scene, changes=Changes(shift=(1.2, -2.7)))
    assert not motion_between(pair.reference, pair.noisy).is_ambiguous


@pytest.mark.parametrize(("beta1", "tolerance"), [(0.01, 0.06), (0.1, 0.3)])
def test_a_dim_burst_moves_only_if_the_camera_did(beta1, tolerance):
    rng, shift = np.random.default_rng(0), (1.3, -2.6)
    pair = simulate_pair(noise=(0, 0), burst=True, changes=Changes(shift=shift))

    def shot(light):
        return rng.normal(light, np.sqrt(beta1 * light + 3 * beta1**2))

    for _ in range(4):
        moved = motion_between(shot(pair.reference), shot(pair.latent))
        np.testing.assert_allclose(moved.shift, shift, atol=tolerance)
        assert np.abs(motion_between(shot(pair.latent), shot(pair.latent)).shift).max() < 0.04


@pytest.mark.parametrize("period", [24, 80])
def test_bands_of_flicker_do_not_pull_a_burst(period):
    changes = Changes(shift=(3.3, -5.6), flicker=0.12, flicker_period=period)
    pair = simulate_pair(skimage.data.rocket(), burst=True, changes=changes)
    motion = motion_between(pair.reference, pair.noisy)
    np.testing.assert_allclose(motion.shift, changes.shift, atol=0.15)
    assert motion.misfit < 0.3


def test_nothing_moves_under_the_microscope(shared_data):
    stack = (tifffile.imread(shared_data / "bursts/microscope/TIRF_200Hz.tif") - 100.0) / 65435
    for frame in stack[1:]:
        assert not motion_between(frame[None], stack[:1], "mono").coefficients.any()
