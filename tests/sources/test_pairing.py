"""Which frames make pairs."""

import random

import pytest

from dndx.capture import Capture
from dndx.records.captures import Details
from dndx.sources.pairing import pair_up


def frame(name, iso=100, time=1.0, f=8.0, role="auto", **details):
    levels = {"black_level": (0,), "white_level": 1, "clip_low": (0,), "clip_high": (1,)}
    labels = {
        "name": name,
        "scene": "s",
        "camera": "c",
        "role": role,
        "details": Details(**details),
    }
    settings = {"iso": iso, "exposure_time": time, "f_number": f}
    return Capture(cfa="mono", shape=(1, 8, 8), **levels, **labels, **settings)


def names(*frames):
    return {p.noisy.name: "+".join(r.name for r in p.references) for p in pair_up(frames).pairs}


def test_the_frame_that_gathered_most_light_is_the_reference():
    wide_open = frame("open", iso=200, time=0.5, f=2.8)
    assert names(frame("long"), wide_open) == {"long": "open"}


def test_of_equal_light_the_lowest_iso_is_the_reference():
    frames = frame("a", 200, 1 / 60, 8), frame("b", 100, 1 / 125, 5.6), frame("c", 800, 1 / 500)
    assert names(*frames) == {"c": "b"}
    assert "no pair for a" in pair_up(frames).warnings[0]


def test_equal_references_are_averaged_and_calibrate():
    frames = frame("a"), frame("b"), frame("c", 800, 1 / 8)
    assert names(*frames) == {"c": "a+b"}
    assert pair_up(frames).repeats == (frames[:2],)


def test_the_nominal_gain_follows_iso_time_and_aperture():
    (pair,) = pair_up([frame("a"), frame("b", 400, 1 / 10, 16)]).pairs
    assert pair.nominal_gain == pytest.approx(4 / 10 / 4)


def test_roles_overrule_the_exposure():
    frames = frame("a", role="noisy"), frame("b", time=0.5, role="reference")
    others = frame("c", time=0.1, role="calibration"), frame("d", time=9, role="dark")
    assert names(*frames, *others) == {"a": "b"}


def test_a_capped_lens_does_not_become_the_reference():
    frames = frame("cap", time=30, level=1e-4), frame("a", level=0.2)
    frames += (frame("b", 800, 1 / 8, level=0.2),)
    assert names(*frames) == {"b": "a"}
    assert "s/cap is nearly black" in pair_up(frames).warnings[0]


def test_a_very_short_exposure_is_not_taken_for_a_capped_lens():
    assert names(frame("a", time=30, level=0.2), frame("b", time=0.1, level=6e-4)) == {"b": "a"}


def test_the_order_of_the_frames_does_not_matter():
    rng = random.Random(0)
    frames = [frame(str(n), rng.choice([100, 800]), rng.choice([1, 0.97, 0.1])) for n in range(12)]
    assert all(pair_up(rng.sample(frames, 12)) == pair_up(frames) for _ in range(20))


@pytest.mark.parametrize(
    ("frames", "lack"),
    [
        ([frame("a")], "a (ISO 100) is its only frame"),
        ([frame("a"), frame("b")], "equal settings and only calibrate"),
        ([frame("a"), frame("b")], "--role burst"),
        ([frame("a", role="burst")], "a burst takes two or more"),
        ([frame("a"), frame("b", 800)], "shorten the exposure"),
        ([frame("a", role="noisy")], "add a reference"),
        ([frame("a", role="reference")], "only references"),
        ([frame("a", body="1"), frame("b", 800, 0.1, body="2")], "differ in camera, body"),
    ],
)
def test_a_scene_without_a_pair_says_what_it_lacks(frames, lack):
    pairing = pair_up(frames)
    assert not pairing.pairs
    assert lack in pairing.warnings[0]


def test_the_first_frame_of_a_burst_stays_the_noisy_one():
    burst = [frame(f"f{n}", 1600, role="burst") for n in (9, 10, 11)]
    assert names(*burst[:2]) == {"f9": "f10"}
    assert names(*burst[::-1]) == {"f9": "f10+f11"}
    earlier = frame("z", 1600, role="burst", taken_at="2024-05-01T12:00:00")
    later = frame("a", 1600, role="burst", taken_at="2024-05-01T12:00:01")
    assert names(later, earlier) == {"z": "a"}


def test_each_setting_is_a_burst_of_its_own():
    frames = [frame(f"{iso}-{n}", iso, 100 / iso, role="burst") for iso in (100, 800) for n in "ab"]
    pairing = pair_up([*frames, frame("odd", 400, role="burst")])
    assert names(*frames) == {"100-a": "100-b", "800-a": "800-b"}
    (warning,) = pairing.warnings
    assert "no pair for odd" in warning


def test_a_dim_burst_without_times_holds_together():
    levels = {"a": 4.4e-5, "b": 3.9e-5, "c": 4.6e-5, "long": 9e-4}
    frames = [frame(name, time=None, role="burst", level=level) for name, level in levels.items()]
    assert names(*frames) == {"a": "b+c"}
    assert pair_up(frames).pairs[0].nominal_gain == 1


def test_another_f_number_is_named():
    (warning,) = pair_up([frame("a"), frame("b", 400, f=16)]).warnings
    assert "b and the reference differ in aperture" in warning


def test_auto_exposure_keeps_a_burst_together():
    isos = 3200, 3200, 2500, 1600, 1250
    burst = [frame(str(n), iso, 100 / iso, role="burst") for n, iso in enumerate(isos)]
    assert names(*burst) == {"0": "1+2+3+4"}
    assert names(*burst, frame("stopped", 1250, 0.08, 11, role="burst")) == {"0": "1+2+3+4"}


def test_a_bracket_heeds_the_roles():
    frames = [frame("a", time=1), frame("b", time=2, role="noisy"), frame("c", time=4)]
    pairs = pair_up([*frames, frame("d", time=8)], bracket=True).pairs
    found = {p.noisy.name: "".join(r.name for r in p.references) for p in pairs}
    assert found == {"a": "dc", "b": "dc", "c": "d"}
