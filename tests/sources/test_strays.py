"""Frames that show another picture, and frames whose settings do not explain their brightness."""

import numpy as np
import pytest

import dndx
from dndx.simulation.pair import Changes, simulate_pair
from tests.sources.frames import counts_of, dng, pair, pairs_in, picture, shot


def pairing_of(folder, **options):
    return dndx.preview(folder, **options).pairing


@pytest.mark.parametrize("name", ["a", "lo", "z"])
@pytest.mark.parametrize("seconds", [0.25, 0.5], ids=["equal", "longer"])
def test_a_stray_reference_is_left_out_and_named(tmp_path, name, seconds):
    shot(pair(tmp_path / "s") / f"{name}.dng", scene=7, exposure_time=seconds)
    pairing = pairing_of(tmp_path)
    assert [[c.name for c in p.references] for p in pairing.pairs] == [["low"]]
    assert ([c.name for c in pairing.strays], pairing.repeats) == ([name], ())
    (warning,) = pairing.warnings
    assert f"s/{name} does not show the picture" in warning


def test_strays_do_not_outvote_the_pair(tmp_path):
    for name in "abc":
        shot(pair(tmp_path / "s") / f"{name}.dng", scene=7)
    assert pairs_in(tmp_path) == [("s", "high", "low")]


def test_a_blank_wall_is_a_stray(tmp_path):
    dng(pair(tmp_path / "s") / "a.dng", counts_of(np.full((96, 144), 0.3)), exposure_time=0.25)
    assert [c.name for c in pairing_of(tmp_path).strays] == ["a"]


def test_a_stray_does_not_become_the_noisy_frame_of_a_burst(tmp_path):
    for name, scene in zip("abcd", (7, 0, 0, 0), strict=True):
        shot(tmp_path / "s" / f"{name}.dng", scene, 3200)
    assert pairs_in(tmp_path, role="burst") == [("s", "b", "c", "d")]


def test_an_odd_noisy_frame_is_left_to_its_verdict(tmp_path):
    shot(pair(tmp_path / "s") / "odd.dng", 7, 800)
    assert pairs_in(tmp_path) == [("s", "high", "low"), ("s", "odd", "low")]
    assert "several pictures" in pairing_of(tmp_path).warnings[0]


@pytest.mark.parametrize("scene", ["photograph", "grass"])
def test_a_hand_held_noisy_burst_has_no_stray(tmp_path, scene):
    poses = [(0, 0), (6, 6), (-18, 7), (12, -20)]
    burst = simulate_pair(
        scene, shape=(192, 288), noise=(1e-2, 1e-3), changes=Changes(), poses=poses, burst=True
    )
    for n, planes in enumerate(burst.references):
        dng(tmp_path / "s" / f"{n}.dng", burst.sensor.counts(planes))
    assert pairs_in(tmp_path, role="burst") == [("s", "0", "1", "2", "3")]


@pytest.mark.parametrize("folder", ["", "s"], ids=["loose", "sorted"])
@pytest.mark.parametrize(
    ("iso", "seconds", "stops"),
    [(200, 0.25, 1), (1600, 0.25, 4), (1600, 16, 10), (100, 0.25, 2), (100, 0.25, 6)],
)
def test_light_lost_without_a_tag_still_makes_a_pair(tmp_path, folder, iso, seconds, stops):
    shot(tmp_path / folder / "clear.dng")
    light = picture() * iso * seconds / 25 / 2**stops
    counts = counts_of(light, sigma=2e-4 * iso**0.5 / 10)
    dng(tmp_path / folder / "filtered.dng", counts, iso=iso, exposure_time=seconds)
    pairing = pairing_of(tmp_path)
    assert [(p.noisy.name, p.references[0].name) for p in pairing.pairs] == [("filtered", "clear")]
    assert not pairing.repeats
    (warning,) = pairing.warnings
    assert "neutral-density filter or a manual lens" in warning


def test_a_clipped_reference_is_not_taken_for_a_filtered_one(tmp_path):
    dng(tmp_path / "s/long.dng", counts_of((picture() * 3).clip(0, 0.6)), exposure_time=0.75)
    shot(tmp_path / "s/short.dng", exposure_time=0.375)
    assert pairs_in(tmp_path) == [("s", "short", "long")]


def test_the_shared_cases(shared_data):
    assert pairs_in(shared_data / "cases/stray-reference") == [("a", "noisy", "ref")]
    assert pairs_in(shared_data / "cases/nd-filter/a") == [("a", "noisy", "ref")]
    phone = pairing_of(shared_data / "bursts/phone/catalog.csv", role="burst")
    assert [(p.noisy.name, len(p.references)) for p in phone.pairs] == [("0", 8)]
    assert not phone.warnings
