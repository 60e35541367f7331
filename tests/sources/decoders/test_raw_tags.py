"""Exposure, camera and colour, as files state them or fail to."""

import io
import struct

import numpy as np
import pytest
import rawpy
from PIL import Image

import dndx
from dndx.formats.dng import XYZ_TO_CAMERA
from dndx.kernels.srgb import Colour
from dndx.sources.decoders.exif import read_exif
from tests.sources.frames import counts_of, dng, picture, read, tiff_dng, tiled


@pytest.mark.parametrize("iso", [102400, 204800])
def test_an_iso_above_16_bits_is_read(tmp_path, iso):
    assert read(dng(tmp_path / "a.dng", iso=iso))[0].iso == iso


@pytest.mark.parametrize("tag", [34865, 34866, 34867])
def test_any_of_the_wide_iso_tags_will_do(tmp_path, tag):
    path = dng(tmp_path / "a.dng", iso=65535, exif_ifd=False, extra={tag: ("long", 102400)})
    assert read(path)[0].iso == 102400


def test_exposure_in_the_first_directory_is_read(tmp_path):
    capture, _ = read(dng(tmp_path / "a.dng", iso=800, exposure_time=0.01, exif_ifd=False))
    assert (capture.iso, capture.exposure_time, capture.f_number) == (800, 0.01, 8)


@pytest.mark.parametrize("iso", [None, 0, 65535])
def test_a_missing_iso_has_no_default(tmp_path, iso):
    path = dng(tmp_path / "a.dng", iso=iso)
    with pytest.raises(dndx.DndxError, match=r"a\.dng does not say its ISO.*--iso"):
        read(path)
    assert read(path, iso="ISO 800")[0].iso == 800


def test_a_stated_iso_wins_over_the_tag_and_says_so(tmp_path):
    capture, _ = read(dng(tmp_path / "a.dng", iso=3200), iso=100)
    assert capture.iso == 100
    assert capture.details.warnings == ["says ISO 3200; the stated 100 is used."]


def test_an_unknown_camera_renders_grey_as_grey(tmp_path):
    grey = tiled(np.array([[0.5, 1], [1, 0.65]]) * 4000, (32, 32)).astype(int)
    capture, values = read(dng(tmp_path / "a.dng", grey + 512))
    colour = Colour.of(capture.colour_filter, capture.white_balance, capture.colour_matrix)
    np.testing.assert_allclose(colour.render(values), (4000 / 15871) ** (1 / 2.2), rtol=1e-3)


def test_a_stated_matrix_gives_what_libraw_makes_of_the_same_tag(tmp_path):
    tagged, _ = read(dng(tmp_path / "a.dng"))
    bare = dng(tmp_path / "b.dng", xyz_to_camera=None, neutral=None)
    stated, _ = read(bare, xyz_to_camera=XYZ_TO_CAMERA, white_balance=[2, 1, 1 / 0.65])
    np.testing.assert_allclose(stated.colour_matrix, tagged.colour_matrix, atol=1e-3)
    np.testing.assert_allclose(stated.white_balance, tagged.white_balance, atol=1e-5)


def test_a_file_without_colour_data_is_read_and_gets_none(tmp_path):
    capture, _ = read(dng(tmp_path / "a.dng", neutral=None, extra={50721: ("byte", None)}))
    assert (capture.white_balance, capture.colour_matrix) == (None, None)


def test_a_raf_is_named_by_the_exif_of_its_preview():
    exif, preview = Image.Exif(), io.BytesIO()
    exif.update({271: "FUJIFILM", 272: "X-T2  "})
    exif.get_ifd(34665)[34855] = 1600
    Image.new("L", (8, 8)).save(preview, "JPEG", exif=exif)
    head = b"FUJIFILMCCD-RAW".ljust(84) + struct.pack(">II", 92, preview.tell())
    tags = read_exif(io.BytesIO(head + preview.getvalue()))
    assert tags == {"camera": "FUJIFILM X-T2", "iso": 1600}


def test_the_shutter_type_comes_from_the_makers_notes():
    exif, preview = Image.Exif(), io.BytesIO()
    exif.update({271: "FUJIFILM", 272: "X-T2"})
    exif.get_ifd(34665)[37500] = b"FUJIFILM" + struct.pack("<IHHHIII", 12, 1, 0x1050, 3, 1, 1, 0)
    Image.new("L", (8, 8)).save(preview, "JPEG", exif=exif)
    head = b"FUJIFILMCCD-RAW".ljust(84) + struct.pack(">II", 92, preview.tell())
    assert read_exif(io.BytesIO(head + preview.getvalue()))["shutter_type"] == "electronic"


WARM = np.multiply(XYZ_TO_CAMERA, (1.15, 0.9, 0.8))  # the matrix for tungsten light
STORAGE = [{}, {"tile": (32, 32)}]  # LibRaw reads strips, and dndx itself tiles


def with_two_matrices(path, lights, *tags, **storage):
    for n, light in enumerate(lights):
        parts = np.rint(10**6 * np.ravel(WARM if light == 17 else XYZ_TO_CAMERA)).astype(int)
        ratios = [x for part in parts.tolist() for x in (part, 10**6)]
        tags += ((50721 + n, "2i", 9, ratios), (50778 + n, "H", 1, light))
    return read(tiff_dng(path, counts_of(picture()), tags=tags, **storage))[0]


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("lights", [(23, 17), (20, 17), (21, 17), (17, 23), (1, 17), (17, 0)])
def test_the_matrix_is_that_of_daylight(tmp_path, lights, storage):
    with rawpy.imread(str(dng(tmp_path / "daylight.dng"))) as raw:
        expected = raw.color_matrix[:, :3]
    capture = with_two_matrices(tmp_path / "a.dng", lights, **storage)
    np.testing.assert_allclose(capture.colour_matrix, expected, atol=1e-3)


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize(
    ("white", "matrix"), [((0.44757, 0.40745), WARM), ((0.3127, 0.329), XYZ_TO_CAMERA)]
)
def test_a_white_given_as_xy_is_seen_through_the_matrix_of_its_light(
    tmp_path, white, matrix, storage
):
    x, y = white
    tag = 50729, "2I", 2, (round(x * 10**6), 10**6, round(y * 10**6), 10**6)
    capture = with_two_matrices(tmp_path / "a.dng", (17, 21), tag, **storage)
    red, green, blue = matrix @ np.array([x, y, 1 - x - y])
    np.testing.assert_allclose(capture.white_balance, [green / red, 1, 1, green / blue], rtol=1e-3)
