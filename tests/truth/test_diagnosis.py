"""Each fault is named as what it is, and sound shoots raise no alarm."""

import numpy as np
import pytest
import skimage.data
import tifffile

from dndx.graphs.frames import ArrayFrame
from dndx.graphs.reductions import FramePair
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.motion import Motion
from dndx.registration.align import align
from dndx.simulation.pair import Changes, Sensor, simulate_pair
from dndx.truth.diagnosis import diagnose
from tests.sources.frames import read


def causes(reference, noisy, cfa="RGGB", clip=(-0.03, 1), shift=None):
    clips = np.tile(np.float32(clip), (len(noisy), 1))
    frames = (ArrayFrame(np.float32(frame)) for frame in (reference, noisy))
    cfa = ColourFilter.parse(cfa)
    motion = shift and Motion(shift, tuple(np.multiply(noisy.shape[1:], cfa.period)))
    return diagnose(align(FramePair(*frames, cfa, clips, clips, motion))).compute(scheduler="sync")


def shoot(scene="photograph", sensor=None, changes=None, **options):
    sensor = Sensor(**{"blur": 0.55} | (sensor or {}))
    changes = Changes(shift=(1.3, -0.9), **changes or {})
    return simulate_pair(scene, sensor=sensor, changes=changes, **options)


def causes_of(pair):
    return causes(pair.reference, pair.noisy, pair.sensor.cfa, shift=pair.changes.shift)


@pytest.fixture(scope="module")
def sound():
    return shoot(shape=(384, 512))


@pytest.mark.parametrize(
    "options",
    [
        {"scene": "grass", "sensor": {"blur": 0.45, "binning": 4, "gain_spread": 0.005}},
        {"scene": "chart"},
        {"scene": "flat"},
        {"scene": "dark"},
        {"changes": {"cloud": 0.4, "lighting": 0.03, "moved_object": True}},
        {"changes": {"flicker": 0.12, "flicker_period": 24, "shake": 1, "bend": 0.04}},
        {"changes": {"flicker": 0.12, "flicker_period": 300}, "burst": True},
        {"changes": {"exposure_ratio": 100, "offset": 0.02}, "noise": (2e-5, 1e-7)},
        {"sensor": {"row_noise": 1, "dead_pixels": 0.005}, "noise": (1e-2, 1e-3)},
        {"sensor": {"cfa": "xtrans"}},
        {"sensor": {"cfa": "mono"}, "shape": (24, 30)},
    ],
    ids=str,
)
def test_sound_shoots_raise_no_alarm(options):
    assert causes_of(shoot(**options)) == []


def test_dark_texture_under_a_smooth_sky_is_not_falling_noise():
    scene = np.tile(np.linspace(0.7, 0.3, 816, dtype=np.float32)[:, None], 1072)
    scene[400:] = (skimage.data.grass()[:416, np.arange(1072) % 512] / 255) ** 2 * 0.4
    pair = shoot(scene, shape=(384, 512), noise=(8e-5, 1e-7))
    assert causes_of(pair) == []


@pytest.mark.parametrize("value", [0, 1, np.nan])
def test_frames_without_a_picture_raise_none_either(value):
    blank = np.full((4, 80, 80), value)
    assert causes(blank, blank, shift=(0, 0)) == []


@pytest.mark.parametrize("gamma", [1.3, 2.2])
@pytest.mark.parametrize("curved", [0, 1], ids=["reference", "noisy"])
def test_a_curve_on_one_frame_is_named(sound, gamma, curved):
    frames = [sound.reference, sound.noisy]
    frames[curved] = frames[curved].clip(0) ** (1 / gamma)
    ((verdict, sentence),) = causes(*frames)
    assert (verdict, "not linear" in sentence) == ("poor", True)


@pytest.mark.parametrize("gamma", [2.0, 2.2, 3.0])
def test_one_curve_on_both_frames_is_named(sound, gamma):
    frames = (frame.clip(0) ** (1 / gamma) for frame in (sound.reference, sound.noisy))
    ((_, sentence),) = causes(*frames)
    assert "not linear" in sentence


@pytest.mark.parametrize(
    ("options", "sign"),
    [
        ({"changes": {"reference_blur": 1.0}}, "the reference is the more blurred"),
        ({"changes": {"reference_blur": 2.5}}, "the reference is the more blurred"),
        ({"sensor": {"blur": 1.1}, "changes": {"reference_blur": 0.55}}, "noisy frame is the more"),
        ({"changes": {"vignetting": 0.5, "reference_blur": 1.2}}, "reference is the more"),
    ],
    ids=str,
)
def test_a_changed_aperture_is_named(options, sign):
    ((_, sentence),) = causes_of(shoot(**options))
    assert "aperture" in sentence
    assert sign in sentence


@pytest.mark.parametrize(
    ("ratio", "cfa", "burst"), [(2, "RGGB", False), (16, "GBRG", True), (4, "mono", False)]
)
def test_rows_of_alternating_iso_are_named(ratio, cfa, burst):
    pair = shoot(sensor={"cfa": cfa}, changes={"dual_iso": ratio}, burst=burst, shape=(128, 192))
    ((verdict, sentence),) = causes(pair.reference, pair.noisy, cfa)[:1]
    assert (verdict, "dual ISO" in sentence, "reference" in sentence) == ("poor", True, burst)


def test_an_ambiguous_alignment_is_named():
    pair = simulate_pair("tiles", changes=Changes(shift=(2.2, 30.4)))
    ((_, sentence),) = causes(pair.reference, pair.noisy)
    assert "The scene repeats" in sentence


def test_real_shoots_raise_no_alarm(shared_data):
    street = [read(path)[1] for path in sorted((shared_data / "d5000/street").iterdir())]
    assert causes(*street, "GBRG", (0, 1)) == []
    stack = (tifffile.imread(shared_data / "bursts/microscope/TIRF_200Hz.tif") - 100.0) / 65435
    assert causes(stack[1:2], stack[:1], "mono") == []
    mosaics = (tifffile.imread(shared_data / f"bursts/phone/{n}.tiff") / 65535 for n in (0, 2, 4))
    noisy, *references = map(ColourFilter.parse("GBRG").split, mosaics)
    assert [causes(reference, noisy, "GBRG", (0, 1)) for reference in references] == [[], []]
    assert "not linear" in causes(references[0] ** 0.45, noisy**0.45, "GBRG", (0, 1))[0][1]
