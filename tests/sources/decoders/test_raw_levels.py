"""Black, white and the levels at which a sensor really clips."""

import numpy as np
import pytest

import dndx
from tests.sources.frames import BAYER, XTRANS, counts_of, dng, picture, read, tiled

ODD_AREA = (3, 5, 62, 92)


def ramp(top=1.3, shape=(200, 300)):
    return np.broadcast_to(np.linspace(0.02, top, shape[1]), shape)


def test_one_scene_reads_the_same_at_any_levels(tmp_path):
    for black, white in [(64, 1023), (512, 16383)]:
        counts = counts_of(picture(), black, white, sigma=0)
        capture, values = read(dng(tmp_path / "a.dng", counts, black=black, white=white))
        assert (capture.black_level, capture.white_level) == ((black,) * 4, white)
        np.testing.assert_allclose(values[0], picture()[::2, ::2], atol=0.51 / (white - black))


def test_levels_can_be_overridden(tmp_path):
    path = dng(tmp_path / "a.dng", np.full((32, 32), 1100))
    _, values = read(path, black_level="100, 600, 600, 1100", white_level=2100)
    np.testing.assert_allclose(values[:, 0, 0], [1 / 2, 1 / 3, 1 / 3, 0], rtol=1e-6)


@pytest.mark.parametrize("area", [None, ODD_AREA])
@pytest.mark.parametrize("cfa", BAYER)
def test_each_of_four_black_levels_meets_its_own_pixels(tmp_path, cfa, area):
    black = [[100, 200], [300, 400]]
    counts = tiled(black, (64, 96), area or (0, 0))
    _, values = read(dng(tmp_path / "a.dng", counts, cfa=cfa, black=black, active_area=area))
    assert not values.any()


@pytest.mark.parametrize("area", [None, ODD_AREA])
@pytest.mark.parametrize(("cfa", "side"), [("RGGB", 4), ("GRBG", 6), (XTRANS, 6), (None, 2)])
def test_a_larger_black_pattern_is_taken_off_whole(tmp_path, cfa, side, area):
    black = np.random.default_rng(side).integers(200, 300, (side, side))
    counts = tiled(black, (66, 96), area or (0, 0))
    _, values = read(dng(tmp_path / "a.dng", counts, cfa=cfa, black=black, active_area=area))
    np.testing.assert_allclose(values, 0, atol=1e-8)


def test_black_by_row_and_column_is_taken_off(tmp_path):
    rows, columns = np.arange(40) % 7, np.arange(48) % 5
    deltas = {50716: ("srational", rows), 50715: ("srational", columns)}
    _, values = read(dng(tmp_path / "a.dng", 512 + rows[:, None] + columns, extra=deltas))
    np.testing.assert_allclose(values, 0, atol=1e-8)


def test_a_fractional_black_level_is_kept(tmp_path):
    capture, values = read(dng(tmp_path / "a.dng", np.full((32, 32), 64), black=63.75, white=1023))
    assert capture.black_level == (63.75,) * 4
    np.testing.assert_allclose(values, 0.25 / 959.25, rtol=1e-6)


def test_a_linearisation_table_is_applied_once(tmp_path):
    table = np.arange(1024) ** 2 // 64
    path = dng(tmp_path / "a.dng", np.full((32, 32), 800), linearisation=table, black=0)
    np.testing.assert_allclose(read(path)[1], 10_000 / 16383, rtol=1e-6)


def test_an_offset_that_the_file_denies_is_reported(tmp_path, caplog):
    counts = np.random.default_rng(0).normal(256, 5, (96, 144)).round().astype(int)
    result = dndx.ingest(dng(tmp_path / "a.dng", counts, black=0), tmp_path / "store")
    assert result.added[0].details.measured_black == [256] * 4
    assert "centred on 256 counts while its black level is 0" in caplog.text


def test_saturation_below_white_is_found_for_each_plane(tmp_path):
    counts = np.minimum(counts_of(ramp()), tiled([[16383, 15778], [15778, 16383]], (200, 300)))
    capture, values = read(dng(tmp_path / "a.dng", counts))
    assert capture.clip_high == (16383, 15778, 15778, 16383)
    assert values[1].max() == pytest.approx((15778 - 512) / (16383 - 512))  # white still scales


def test_the_maximum_of_a_dim_frame_is_not_taken_for_saturation(tmp_path):
    assert read(dng(tmp_path / "a.dng", counts_of(ramp(0.6))))[0].clip_high == (16383,) * 4


def test_a_small_highlight_among_hot_pixels_shows_the_clip_level(tmp_path):
    counts = counts_of(picture(shape=(1400, 1400)))
    counts[701:713, 300:340] = 15000
    counts[::301, ::207] = 16383
    assert read(dng(tmp_path / "a.dng", counts))[0].clip_high == (15000,) * 4


@pytest.mark.parametrize("level", [15950, 12995])
def test_each_frame_has_its_own_clip_level(tmp_path, level):
    capture, _ = read(dng(tmp_path / "a.dng", np.minimum(counts_of(ramp()), level)))
    assert capture.clip_high == (level,) * 4


def test_a_smeared_clip_level_gets_a_margin(tmp_path):
    counts = counts_of(np.minimum(ramp(), 0.9), sigma=0.004)
    capture, values = read(dng(tmp_path / "a.dng", counts))
    saturated = ramp()[::2, ::2] >= 0.9
    assert (values[0][saturated] >= capture.clip[0, 1]).all()
    assert capture.clip[:, 1].min() > 0.8


def test_values_below_black_are_kept(tmp_path):
    counts = np.random.default_rng(0).normal(512, 20, (200, 300)).round().astype(np.uint16)
    dndx.ingest(dng(tmp_path / "a.dng", counts), tmp_path / "store")
    values = dndx.open_captures(tmp_path / "store").intensity.values * (16383 - 512)
    assert values.mean() == pytest.approx(0, abs=0.3)
    assert values.std() == pytest.approx(20, abs=0.3)


def test_a_camera_that_cuts_at_black_is_noticed(tmp_path):
    counts = np.maximum(counts_of(ramp(0.1) - 0.02, sigma=0.01), 512)
    assert read(dng(tmp_path / "a.dng", counts))[0].clip_low == (512,) * 4


@pytest.mark.parametrize("beta1", [2e-5, 3e-3])
def test_a_bright_wall_is_not_taken_for_saturation(tmp_path, beta1):
    light = np.minimum(ramp(), 0.8)
    capture, _ = read(dng(tmp_path / "a.dng", counts_of(light, sigma=np.sqrt(beta1 * light))))
    assert capture.clip_high == (16383,) * 4


def test_a_stated_clip_level_is_taken_as_it_is(tmp_path):
    path = dng(tmp_path / "a.dng", counts_of(np.minimum(ramp(), 0.9), sigma=0.004))
    assert "clip_level" in read(path)[0].details.warnings[0]
    capture, _ = read(path, clip_level=16000)
    assert (capture.clip_high, capture.details.warnings) == ((16000,) * 4, [])
