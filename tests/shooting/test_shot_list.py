"""`dndx plan`."""

import json
from fractions import Fraction

import pytest

import dndx
from tests.sources.frames import cli, pairs_in, shot


def settings(shots):
    return [(s.iso, s.shutter) for s in shots]


def test_the_time_halves_with_each_stop_as_dials_mark_it():
    shots = dndx.plan("1/4").scenes["scene"]
    assert [s.iso for s in shots] == [100, 200, 400, 800, 1600, 3200, 6400]
    assert " ".join(s.shutter for s in shots) == "1/4 1/8 1/15 1/30 1/60 1/125 1/250"
    assert [s.gain for s in shots] == pytest.approx([1] * 7)


def test_the_chart_has_two_frames_at_base_iso():
    planned = dndx.plan(2, ["ISO 8000"], base_iso=125)
    assert settings(planned.scenes["chart"]) == [(125, "2"), (125, "2"), (8000, "1/30")]
    assert list(dndx.plan(2, chart=False).scenes) == ["scene"]


def test_coarse_steps_show_in_the_gain(caplog):
    _, noisy = dndx.plan(0.23, [640], steps="full").scenes["scene"]
    assert (noisy.shutter, noisy.gain) == ("1/30", pytest.approx(6.4 / 8))
    assert "the nearest is 1/4" in caplog.text


@pytest.mark.parametrize("steps", ["third", "half", "full"])
def test_a_planned_shoot_pairs_as_planned(tmp_path, steps):
    for n, s in enumerate(dndx.plan("1/4", [200, 1250, 25600], steps=steps).scenes["scene"]):
        shot(tmp_path / f"s/{n}.dng", iso=s.iso, exposure_time=float(Fraction(s.shutter)))
    assert pairs_in(tmp_path) == [("s", name, "0") for name in "123"]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["--exposure=1/250", "--iso=25600"], "Lengthen the base exposure 8.2 times"),
        (["--exposure=120"], "cannot be set"),
        (["--exposure=fast"], "no shutter time"),
        (["--exposure=1", "--iso=125"], "would make no pair"),
        (["--exposure=1", "--iso=12,800"], "ISO 12 is not clearly above"),
        (["--exposure=1", "--iso=100"], "ISO 100 is not clearly above"),
        (["--exposure=1", "--scene=chart"], "name of its own"),
        (["--exposure=1", "--references=0"], "1<=x<=1000"),
    ],
)
def test_what_cannot_be_shot_is_a_wrong_call(arguments, reason):
    result = cli("plan", *arguments)
    assert result.exit_code == 2
    assert reason in result.stderr


def test_the_list_is_printed_for_programs():
    result = cli("plan", "--exposure=0,5", "--iso=400,800", "--iso=1600", "--no-chart", "--json")
    shots = json.loads(result.stdout)["shots"]
    assert [s["shutter"] for s in shots] == ["0.5", "1/8", "1/15", "1/30"]
