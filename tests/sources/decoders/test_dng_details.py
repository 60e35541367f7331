"""What a capture keeps about its sensor: bad pixels, covered pixels, and who took it how."""

import json
import struct

import numpy as np
import pytest

from dndx.capture import Capture
from dndx.kernels.geometry import Box
from dndx.records.fields import from_json
from dndx.store.captures import to_record
from tests.sources.frames import XTRANS, counts_of, dng, opcode_list, picture, read, tiled

SHAPE, AREA = (96, 144), (5, 7, 93, 141)


def marked(capture, values, box=None):
    capture = from_json(Capture, json.loads(json.dumps(to_record(capture))))
    box = box or Box.whole(capture.shape)
    return capture.colour_filter.merge(capture.bad_pixel_mask(box, values))


@pytest.mark.parametrize(
    "tags", [{}, {"black": np.arange(16).reshape(4, 4) + 500}, {"linearisation": range(9, 16393)}]
)
def test_a_constant_marks_bad_pixels(tmp_path, tags):
    is_bad = np.random.default_rng(0).random(SHAPE) < 0.01
    counts = np.where(is_bad, 0, counts_of(picture()))
    extra = {51008: opcode_list((4, 0, struct.pack(">2I", 0, 0)))}
    capture, values = read(dng(tmp_path / "a.dng", counts, extra=extra, **tags))
    np.testing.assert_array_equal(marked(capture, values), is_bad)


@pytest.mark.parametrize("cfa", ["GRBG", XTRANS])
def test_a_list_marks_bad_pixels_in_any_box(tmp_path, cfa):
    points, rectangle = [(10, 11), (50, 141), (0, 0), (31, 64)], (20, 30, 96, 31)
    listed = struct.pack(">15I", 0, 4, 1, *np.ravel(points), *rectangle)
    extra = {51008: opcode_list((5, 1, listed))}
    capture, values = read(dng(tmp_path / "a.dng", cfa=cfa, active_area=AREA, extra=extra))
    expected = np.zeros(SHAPE, bool)
    expected[tuple(np.transpose(points))] = expected[20:, 30] = True
    (top, left), found = capture.details.margins, marked(capture, values)
    np.testing.assert_array_equal(found, expected[top:, left:][: len(found), : found.shape[1]])
    assert found.sum() > 60

    box, period = Box(-2, 3, 9, 12), capture.colour_filter.period[0]
    part = marked(capture, np.zeros((len(values), *box.shape), "f4"), box)
    assert not part[: 2 * period].any()
    np.testing.assert_array_equal(part[2 * period :], found[: 9 * period, 3 * period : 12 * period])


def test_the_shared_dead_pixels_are_marked(shared_data):
    capture, values = read(shared_data / "cases/dead-pixels/a/ref.dng")
    assert marked(capture, values).mean() == pytest.approx(0.005, rel=0.1)


@pytest.mark.parametrize("extra", [{}, {50830: ("long", (0, 0, 96, 30))}])
def test_covered_pixels_give_each_channels_true_black(tmp_path, extra):
    counts, area = counts_of(picture()).astype(int), (1, 33, 96, 144)
    level = tiled([[516, 517], [518, 519]], (96, 33), area)
    counts[:, :33] = np.random.default_rng(0).normal(level, 2).round()
    counts[40, 15] = 16383  # a hot one
    capture, _ = read(dng(tmp_path / "a.dng", counts, active_area=area, extra=extra))
    assert capture.black_level == (512,) * 4
    np.testing.assert_allclose(capture.details.covered_level, [516, 517, 518, 519], atol=0.35)


@pytest.mark.parametrize("margin", [0, 512, counts_of(picture())[:, :32]])
def test_a_margin_of_padding_or_of_picture_gives_no_level(tmp_path, margin):
    counts = counts_of(picture())
    counts[:, :32] = margin
    capture, _ = read(dng(tmp_path / "a.dng", counts, active_area=(0, 32, 96, 144)))
    assert capture.details.covered_level is None


def test_the_tags_that_tell_sensors_apart_are_kept(tmp_path):
    extra = {
        50708: ("ascii", "Fone F1 tele"),
        42036: ("ascii", "back camera 9mm"),
        37386: ("rational", 9),
        51009: opcode_list((9, 1, bytes(76))),
    }
    capture, _ = read(dng(tmp_path / "a.dng", serial="A7", active_area=AREA, extra=extra))
    expected = {
        "unique_model": "Fone F1 tele",
        "body": "A7",
        "lens": "back camera 9mm",
        "focal_length": 9,
        "bit_depth": 16,
        "sensor_shape": [96, 144],
        "shading_opcodes": ["GainMap"],
        "warnings": [],
    }
    assert {name: getattr(capture.details, name) for name in expected} == expected
