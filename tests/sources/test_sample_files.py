"""Samples of ordinary files that are easy to misread, with their right answers."""

import numpy as np
import pytest

import dndx
from tests.sources.frames import mosaic_in, read

DUMP = {"width": 128, "height": 128, "cfa": "RGGB"}


@pytest.fixture
def samples(shared_data):
    return shared_data / "cases/files"


@pytest.mark.parametrize(
    ("name", "overrides", "total"),
    [
        ("strip-count.dng", {}, 23246604),
        ("mipi10.raw", DUMP | {"dtype": "raw10"}, 1946407),
        ("frame.fits", {}, 124612288),
        ("two-frames.dng", {"stack_index": 0}, 87342133),
        ("two-frames.dng", {"stack_index": 1}, 87342133 + 128**2),
        ("big-endian.raw", DUMP | {"dtype": "uint16be"}, 349368532),
        ("packed12.tif", {"cfa": "RGGB"}, 21829359),
    ],
)
def test_the_counts_have_the_right_sum(samples, name, overrides, total):
    assert mosaic_in(samples / name, iso=100, **overrides).sum() == total


def test_levels_and_colours_are_right(samples):
    capture, values = read(samples / "black-by-row.dng")
    np.testing.assert_allclose(values / capture.scale[:, None, None], 400, atol=1e-3)
    capture, values = read(samples / "two-samples.dng")
    assert (capture.black_level, values.any()) == ((510, 511, 512, 513), False)
    _, values = read(samples / "float-peak.dng")
    assert (np.median(values), values.max()) == (pytest.approx(0.25, abs=1e-3), 1.5)
    capture, values = read(samples / "margin.RAF")
    expected = [{"R": 2000, "G": 4000, "B": 6000}[c] for c in capture.colour_filter.colours]
    assert (values == capture.normalise(np.reshape(expected, (-1, 1, 1)))).all()
    assert read(samples / "frame.fits", iso=100)[0].cfa == "RGGB"


def test_nothing_is_lost_or_stored_as_noise(samples):
    assert len(dndx.preview(samples / "two-frames.dng").captures) == 2
    with pytest.raises(dndx.DndxError, match="byte order"):
        read(samples / "big-endian.raw", iso=100, dtype="uint16", **DUMP)


def test_a_real_stack_gives_its_twenty_frames(shared_data):
    seen = dndx.preview(shared_data / "bursts/microscope", iso=100, black_level=100)
    assert (len(seen.captures), len(seen.failures)) == (21, 0)
