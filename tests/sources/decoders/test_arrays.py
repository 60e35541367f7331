"""Frames that are not camera raws, as the usual programs write them."""

import cv2
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import dndx
from tests.sources.frames import cli, colour_coded, counts_of, picture, read, stored, write_mosaic

COUNTS = counts_of(picture(), 64, 4095)
LEVELS = {"iso": 100, "cfa": "GRBG", "black_level": 64, "white_level": 4095}
BARE = {"width": 144, "height": 96}


def turned_lzw(path, counts):
    Image.fromarray(counts).save(path, compression="tiff_lzw", tiffinfo={274: 3})


def without_compression_tag(path, counts):
    """As ImageJ writes them."""
    tifffile.imwrite(path, counts)
    path.write_bytes(path.read_bytes().replace(b"\3\1\3\0\1", b"\7\1\3\0\1", 1))


WRITERS = {
    "untagged.tif": (without_compression_tag, {}),
    "opencv.png": (lambda p, c: cv2.imwrite(str(p), c), {}),
    "opencv.tif": (lambda p, c: cv2.imwrite(str(p), c), {}),
    "turned.tif": (turned_lzw, {}),
    "big-endian.TIFF": (lambda p, c: tifffile.imwrite(p, c, byteorder=">"), {}),
    "tiles.tif": (lambda p, c: tifffile.imwrite(p, c, tile=(32, 32), compression="zlib"), {}),
    "fortran.npy": (lambda p, c: np.save(p, np.asfortranarray(c.astype(">i8"))), {}),
    "column.npy": (lambda p, c: np.save(p, c[..., None].astype(float)), {}),
    "version5.mat": (lambda p, c: scipy.io.savemat(p, {"frame": c, "gain": 2}), {}),
    "version4.mat": (lambda p, c: scipy.io.savemat(p, {"frame": c}, format="4"), {}),
    "two.mat": (lambda p, c: scipy.io.savemat(p, {"a": c.T, "b": c}), {"variable": "b"}),
    "version73.mat": (lambda p, c: write_mosaic(p, "frame", c), {}),
    "little.raw": (lambda p, c: c.tofile(p), BARE | {"dtype": "uint16"}),
    "big.bin": (lambda p, c: c.astype(">u2").tofile(p), BARE | {"dtype": "uint16be"}),
    "headed.img": (
        lambda p, c: p.write_bytes(bytes(32) + c.tobytes()),
        BARE | {"dtype": np.uint16, "offset": 32},
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_planes(tmp_path, name):
    write, stated = WRITERS[name]
    write(tmp_path / name, COUNTS)
    assert not dndx.ingest(tmp_path / name, tmp_path / "store", **LEVELS, **stated).failures
    red = dndx.open_captures(tmp_path / "store").intensity.sel(channel="R")[0]
    np.testing.assert_allclose(red, (COUNTS[::2, 1::2] - 64) / 4031, rtol=1e-6)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_levels_that_were_assumed_are_said(tmp_path, suffix):
    counts = counts_of(picture(), 0, 255).astype(np.uint8)
    Image.fromarray(counts).save(tmp_path / f"a{suffix}")
    capture, values = read(tmp_path / f"a{suffix}", iso=100)
    np.testing.assert_allclose(values[0], counts / 255, rtol=1e-6)
    assert "cfa mono, black_level 0, white_level 255" in capture.details.warnings[0]


@pytest.mark.parametrize(
    ("array", "stated", "reason"),
    [
        (colour_coded("RGGB", (96, 144)), {}, "shows a colour mosaic.*--cfa"),
        (np.dstack([COUNTS, COUNTS, COUNTS // 2]), {}, "is demosaiced"),
        (np.stack([COUNTS] * 4), {}, "planes of a colour filter.*If they are frames"),
        (np.ones((2, 2, 8, 8)), {}, "one 2-D mosaic"),
        (COUNTS.astype(float), {}, "far above its white level 1"),
        (COUNTS.astype(int) << 8, {}, "State its white_level"),
        (np.full((40, 40), np.nan), {}, "NaN"),
        (np.array([[{}] * 30] * 30), {}, "holds object values"),
        (COUNTS, {"width": 96, "height": 144}, "not the 96 x 144"),
        (COUNTS, {"black_level": [1, 2, 3]}, "3 black levels"),
        (COUNTS, {"black_level": 500, "white_level": 400}, "not above its black level"),
    ],
)
def test_an_ambiguous_array_is_refused_with_the_remedy(tmp_path, array, stated, reason):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(dndx.DndxError, match=f"a.npy .*{reason}"):
        read(tmp_path / "a.npy", iso=100, **stated)


@pytest.mark.parametrize(
    ("stated", "reason"),
    [
        ({}, "state its width, height, dtype"),
        (BARE | {"dtype": "uint8"}, "has 27648 bytes, but .* take 13824"),
        (BARE | {"dtype": "uint16be"}, "byte order"),
        ({"width": 96, "height": 144, "dtype": "uint16"}, "width and height swapped"),
    ],
)
def test_a_wrong_description_of_a_dump_is_noticed(tmp_path, stated, reason):
    COUNTS.tofile(tmp_path / "a.raw")
    with pytest.raises(dndx.DndxError, match=reason):
        read(tmp_path / "a.raw", **LEVELS, **stated)


def test_options_describe_a_folder_of_dumps(tmp_path):
    (tmp_path / "shoot/s").mkdir(parents=True)
    for name, gain in [("long", 1), ("short", 0.25)]:
        counts_of(picture() * gain, 64, 4095).tofile(tmp_path / f"shoot/s/{name}.bin")
    options = [f"--{k.replace('_', '-')}={v}" for k, v in (LEVELS | BARE).items()]
    result = cli("ingest", tmp_path / "shoot", tmp_path / "store", "--dtype=uint16", *options)
    assert "2 added, 0 kept. Pairs in the store: 1." in result.stdout
    assert "ranked by brightness" in result.stderr
    assert stored(tmp_path / "store")["s/long"].cfa == "GRBG"
