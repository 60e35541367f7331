"""Margins, sizes, orientation and kinds of sensor."""

import numpy as np
import pytest
import rawpy

import dndx
from dndx.kernels.geometry import Box
from tests.sources.frames import (
    BAYER,
    CODES,
    QUAD,
    XTRANS,
    colour_coded,
    counts_of,
    dng,
    pairs_in,
    picture,
    read,
    shot,
    stored,
    tiled,
)


def assert_colours(dataset):
    counts = dataset.intensity.values[0] * 16383
    for name, plane in zip(dataset.channel.values, counts, strict=True):
        np.testing.assert_allclose(plane, CODES[name[0]], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("cfa", "area", "channels"),
    [
        *((cfa, (3, 5, 62, 92), 4) for cfa in BAYER),
        (XTRANS, (2, 4, 62, 94), 36),
        (XTRANS, (3, 5, 62, 92), 36),
        (QUAD, (0, 0, 64, 96), 16),
        (QUAD, (3, 6, 62, 92), 16),
        ("GM/CY", (1, 2, 62, 92), 4),
    ],
)
def test_colours_follow_the_visible_area(tmp_path, cfa, area, channels):
    counts = colour_coded(cfa, (64, 96), area)
    path = dng(tmp_path / "a.dng", counts, cfa=cfa, active_area=area, black=0)
    (capture,) = dndx.ingest(path, tmp_path / "store").added
    dataset = dndx.open_captures(tmp_path / "store")
    assert dataset.sizes["channel"] == channels
    assert_colours(dataset)
    assert np.isin(np.subtract(capture.details.margins, area[:2]), (0, 1)).all()
    assert capture.details.libraw == "{}.{}.{}".format(*rawpy.libraw_version)
    assert not capture.details.warnings


@pytest.mark.parametrize("cfa", BAYER)
def test_the_first_green_shares_rows_with_red(tmp_path, cfa):
    red_rows = tiled([[1], [0]] if "R" in cfa[:2] else [[0], [1]], (32, 32))
    _, values = read(dng(tmp_path / "a.dng", 512 + red_rows, cfa=cfa))
    assert (values[:, 0, 0] > 0).tolist() == [True, True, False, False]


def test_an_odd_size_is_trimmed_at_the_bottom_and_right(tmp_path):
    path = dng(tmp_path / "a.dng", colour_coded("GRBG", (63, 95)), cfa="GRBG", black=0)
    (capture,) = dndx.ingest(path, tmp_path / "store").added
    assert (capture.shape, capture.details.trimmed) == ((4, 31, 47), [1, 1])
    dataset = dndx.open_captures(tmp_path / "store")
    assert_colours(dataset.isel(y=slice(3, None), x=slice(5, None)).chunk(y=7, x=9))


def test_a_covered_border_is_found(tmp_path):
    light = picture(shape=(240, 360))
    light[-40:] = light[:, -64:] = 0
    assert read(dng(tmp_path / "a.dng", counts_of(light)))[0].active_area == Box(0, 0, 100, 148)


def test_vignetting_is_no_covered_border(tmp_path):
    light = picture(shape=(240, 360)) * np.sin(np.linspace(0, np.pi, 360)) ** 2
    assert read(dng(tmp_path / "a.dng", counts_of(light)))[0].active_area == Box(0, 0, 120, 180)


def test_orientation_turns_no_pixels_and_parts_no_pair(tmp_path):
    counts = counts_of(picture())
    frames = [read(dng(tmp_path / "a.dng", counts, orientation=n)) for n in range(1, 9)]
    assert [capture.orientation for capture, _ in frames] == list(range(1, 9))
    assert all(np.array_equal(values, frames[0][1]) for _, values in frames)
    shot(tmp_path / "shoot/s/low.dng", orientation=1)
    shot(tmp_path / "shoot/s/high.dng", iso=800, orientation=6)
    assert pairs_in(tmp_path / "shoot") == [("s", "high", "low")]


def test_monochrome_is_one_plane_without_colour(tmp_path):
    dndx.ingest(dng(tmp_path / "s/a.dng", cfa=None), tmp_path / "store")
    assert dndx.open_captures(tmp_path / "store").channel.values.tolist() == ["Y"]
    capture = stored(tmp_path / "store")["s/a"]
    assert (capture.shape, capture.colour_matrix) == ((1, 96, 144), None)


def test_a_demosaiced_file_is_refused_with_the_reason(tmp_path):
    path = dng(tmp_path / "a.dng", np.dstack([counts_of(picture())] * 3), cfa=None)
    with pytest.raises(dndx.DndxError, match=r"a\.dng is demosaiced.*mixed the noise"):
        read(path)


def test_quad_bayer_labelled_as_bayer_gets_a_warning_and_can_be_corrected(tmp_path):
    path = dng(tmp_path / "a.dng", counts_of(picture() * colour_coded(QUAD, (96, 144)) / 3000))
    assert "quad Bayer labelled RGGB" in read(path)[0].details.warnings[0]
    corrected, _ = read(path, cfa="quad")
    assert (corrected.cfa, corrected.details.warnings) == (QUAD, [])


def test_a_wrong_bayer_phase_gets_a_warning(tmp_path):
    path = dng(tmp_path / "a.dng", counts_of(picture() * colour_coded("GRBG", (96, 144)) / 3000))
    assert "green channels that disagree" in read(path)[0].details.warnings[0]


@pytest.mark.parametrize("cfa", [*BAYER, XTRANS])
def test_libraws_view_alone_serves_for_makers_own_formats(tmp_path, monkeypatch, cfa):
    monkeypatch.setattr("dndx.sources.decoders.raw.read_dng_layout", lambda *file: None)
    area, black = (2, 4, 62, 94), 100 if cfa == XTRANS else [[100, 200], [300, 400]]
    counts = colour_coded(cfa, (64, 96), area) + tiled(black, (64, 96))
    capture, values = read(dng(tmp_path / "a.dng", counts, cfa=cfa, active_area=area, black=black))
    for colour, plane, scale in zip(
        capture.colour_filter.colours, values, capture.scale, strict=True
    ):
        np.testing.assert_allclose(plane / scale, CODES[colour], rtol=1e-6)
    is_warned = any("only four whole numbers" in w for w in capture.details.warnings)
    assert is_warned == (cfa == XTRANS)
