from datetime import datetime

import numpy as np
import pytest
import rawpy
import tifffile

from dndx.errors import UsageError
from dndx.formats.dng import DngTags, write_dng
from dndx.kernels.cfa import ColourFilter

COUNTS = np.random.default_rng(0).integers(0, 2048, (66, 96))


@pytest.fixture
def written(tmp_path):
    def write(counts=COUNTS, **tags):
        write_dng(tmp_path / "frame.dng", counts, DngTags(**tags))
        return str(tmp_path / "frame.dng")

    return write


def tags_of(path):
    with tifffile.TiffFile(path) as tiff:
        return {tag.code: tag.value for tag in tiff.pages[0].tags}


@pytest.mark.parametrize("cfa", ["RGGB", "BGGR", "GRBG", "GBRG", "xtrans"])
def test_libraw_reads_the_pixels_and_their_colours(written, cfa):
    rows = ColourFilter.parse(cfa).rows
    with rawpy.imread(written(cfa=cfa)) as raw:
        np.testing.assert_array_equal(raw.raw_image_visible, COUNTS)
        corner = raw.raw_colors_visible[: len(rows), : len(rows)]
        assert tuple("".join(chr(raw.color_desc[i]) for i in row) for row in corner) == rows


def test_libraw_reads_exposure_levels_and_colour(written):
    moment = datetime(2017, 7, 21, 12, 30, 5)
    tags = {"iso": 3200, "exposure_time": 1 / 8000, "f_number": 5.6, "timestamp": moment}
    with rawpy.imread(written(black=[[100, 200], [300, 400]], orientation=6, **tags)) as raw:
        assert (raw.other.iso_speed, raw.other.timestamp) == (3200, moment)
        assert (raw.other.shutter_speed, raw.other.aperture) == pytest.approx((1 / 8000, 5.6))
        assert (raw.black_level_per_channel, raw.white_level) == ([100, 200, 400, 300], 16383)
        assert raw.camera_whitebalance[:3] == pytest.approx([2, 1, 1 / 0.65])
        assert raw.color_matrix.sum(axis=1) == pytest.approx(1, abs=1e-4)
        assert raw.sizes.flip == 6


def test_active_area_and_linearisation(written):
    table = np.arange(2048) + np.arange(2048) ** 2 // 300
    with rawpy.imread(written(active_area=(2, 4, 62, 92), linearisation=table)) as raw:
        np.testing.assert_array_equal(raw.raw_image_visible, table[COUNTS][2:62, 4:92])


def test_frames_without_a_mosaic(written):
    with rawpy.imread(written(cfa="mono")) as raw:
        assert raw.num_colors == 1
        np.testing.assert_array_equal(raw.raw_image_visible, COUNTS)
    rgb = np.dstack([COUNTS, COUNTS + 1, COUNTS + 2])
    with rawpy.imread(written(rgb, cfa=None)) as raw:
        np.testing.assert_array_equal(raw.raw_image_visible[..., :3], rgb)


def test_tags_that_libraw_does_not_show(written):
    extra = {50734: ("rational", 0.9)}
    path = written(iso=204800, black=63.75, serial="é7", noise_profile=(1e-3, 2e-6), extra=extra)
    tags = tags_of(path)
    assert tags[34665]["ISOSpeedRatings"] == 65535
    assert tags[34665]["RecommendedExposureIndex"] == 204800
    assert (tags[50714], tags[50735], tags[50734]) == ((255, 4), "é7", (9, 10))
    assert tags[51041] == (1e-3, 2e-6)


def test_tags_can_be_moved_or_left_out(written):
    tags = tags_of(
        written(exif_ifd=False, iso=800, neutral=None, extra={50721: ("srational", None)})
    )
    assert tags[34855] == 800
    assert not {34665, 50721, 50728} & set(tags)


@pytest.mark.parametrize("counts", [COUNTS - 5, COUNTS * 100, COUNTS / 2, COUNTS[None]])
def test_counts_that_do_not_fit_are_refused(written, counts):
    with pytest.raises(UsageError, match="A DNG holds"):
        written(counts)
