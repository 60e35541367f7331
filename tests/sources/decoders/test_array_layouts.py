"""Packed pixels, planes, grey saved as colour, FITS and compact MAT files."""

import struct

import cv2
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits

import dndx
from dndx.sources.inspection.checks import has_swapped_bytes, packed_type
from tests.sources.frames import colour_coded, counts_of, mosaic_in, picture, read

SHAPE = (96, 144)
COUNTS = counts_of(picture() * colour_coded("GBRG", SHAPE) / 3000, 64, 4095)
LEVELS = {"iso": 100, "cfa": "GBRG", "black_level": 64, "white_level": 4095}
PLANES = {"R": COUNTS[1::2, ::2], "g": COUNTS[1::2, 1::2], "G": COUNTS[::2, ::2]}
PLANES["B"] = COUNTS[::2, 1::2]  # g shares rows with R


def mipi(counts, bits):
    """Rows of bytes, by the diagrams of MIPI CSI-2."""
    p = [counts[:, n :: {10: 4, 12: 2}[bits]] for n in range({10: 4, 12: 2}[bits])]
    if bits == 12:
        group = [p[0] >> 4, p[1] >> 4, (p[1] & 15) << 4 | p[0] & 15]
    else:
        low = (p[3] & 3) << 6 | (p[2] & 3) << 4 | (p[1] & 3) << 2 | p[0] & 3
        group = [*(pixel >> 2 for pixel in p), low]
    return np.stack(group, axis=2).reshape(len(counts), -1).astype(np.uint8)


def buffer_of(dtype):
    counts = COUNTS >> 2 if dtype == "raw10" else COUNTS
    return counts, counts.view(np.uint8) if dtype == "uint16" else mipi(counts, int(dtype[3:]))


@pytest.mark.parametrize("padding", [(0, 0), (0, 8), (2, 8)])
@pytest.mark.parametrize("dtype", ["raw10", "raw12", "uint16"])
def test_packed_and_padded_dumps_are_exact(tmp_path, dtype, padding):
    counts, rows = (array[:94] for array in buffer_of(dtype))
    rows = np.pad(rows, [(0, n) for n in padding], constant_values=255)
    rows.tofile(tmp_path / "a.raw")
    described = {"iso": 1, "cfa": "GBRG", "width": 144, "height": 94, "dtype": dtype}
    if padding == (0, 8):
        with pytest.raises(dndx.DndxError, match=f"state the stride {rows.shape[1]}"):
            read(tmp_path / "a.raw", **described)
    described |= {"stride": rows.shape[1]} if any(padding) else {}
    np.testing.assert_array_equal(mosaic_in(tmp_path / "a.raw", **described), counts)
    assert read(tmp_path / "a.raw", **described)[0].white_level == 2 ** int(dtype[-2:]) - 1


@pytest.mark.parametrize("dtype", ["raw10", "raw12", "uint16"])
def test_a_buffer_saved_as_an_array_is_not_taken_for_pixels(tmp_path, dtype):
    counts, rows = buffer_of(dtype)
    np.save(tmp_path / "a.npy", np.pad(rows, [(0, 0), (0, 8)]))
    with pytest.raises(dndx.DndxError, match=f"State the dtype {dtype},"):
        read(tmp_path / "a.npy", iso=1, cfa="GBRG")
    found = mosaic_in(tmp_path / "a.npy", iso=1, cfa="GBRG", dtype=dtype, width=144)
    np.testing.assert_array_equal(found, counts)


@pytest.mark.parametrize("sigma", [1e-4, 0.002, 0.05])
@pytest.mark.parametrize("light", [0, 1])
@pytest.mark.parametrize("shift", [0, 4])
def test_only_the_wrong_byte_order_is_refused(tmp_path, sigma, light, shift):
    counts = counts_of(picture() * light, 260, 4095, sigma + 2e-4) << shift
    described = {"iso": 1, "cfa": "mono", "width": 144, "height": 96}
    for right, wrong in [("<u2", ">u2"), (">u2", "<u2")]:
        counts.astype(right).tofile(tmp_path / "a.raw")
        assert np.array_equal(mosaic_in(tmp_path / "a.raw", dtype=right, **described), counts)
        with pytest.raises(dndx.DndxError, match="other byte order"):
            read(tmp_path / "a.raw", dtype=wrong, **described)


@pytest.mark.parametrize("sigma", [0.002, 0.1])
def test_true_bytes_are_not_taken_for_a_buffer(tmp_path, sigma):
    is_red = colour_coded("RGGB", SHAPE) == 1000  # under a red lamp, only those are noisy
    counts = counts_of(picture() * is_red, 8, 255, sigma * is_red).astype(np.uint8)
    np.save(tmp_path / "a.npy", counts)
    np.testing.assert_array_equal(mosaic_in(tmp_path / "a.npy", iso=1, cfa="RGGB"), counts)


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_a_packed_tiff_is_exact_and_full_at_its_bits(tmp_path, bits):
    counts, path = COUNTS[:, :142] << 2 >> 14 - bits, tmp_path / "a.tif"
    as_bits = (counts[..., None] >> np.arange(bits)[::-1] & 1).reshape(96, -1)
    tifffile.imwrite(path, np.packbits(as_bits, axis=1), metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.tags["ImageWidth"].overwrite(142)
        file.pages.first.tags["BitsPerSample"].overwrite(bits)
    np.testing.assert_array_equal(mosaic_in(path, iso=1, cfa="GBRG"), counts)
    assert read(path, iso=1, cfa="GBRG")[0].white_level == 2**bits - 1


def stacked(order, axis=0):
    return np.stack([PLANES[letter] for letter in order], axis)


def write_fits(path, counts, **cards):
    fits.PrimaryHDU(counts, fits.Header(list(cards.items()))).writeto(path)


OPAQUE = np.full_like(COUNTS, 65535)
WRITERS = {
    "predictor.tif": (
        lambda p: tifffile.imwrite(p, COUNTS.astype("f4"), compression="zlib", predictor=3),
        {},
    ),
    "grey.tif": (lambda p: tifffile.imwrite(p, np.dstack([COUNTS] * 3)), {}),
    "planar.tif": (lambda p: tifffile.imwrite(p, np.stack([COUNTS] * 3), photometric="rgb"), {}),
    "grey.png": (lambda p: cv2.imwrite(str(p), np.dstack([COUNTS] * 3)), {}),
    "alpha.png": (lambda p: cv2.imwrite(str(p), np.dstack([COUNTS] * 3 + [OPAQUE])), {}),
    "alpha.tif": (lambda p: tifffile.imwrite(p, np.dstack([COUNTS] * 3 + [OPAQUE])), {}),
    "grey.npy": (lambda p: np.save(p, np.dstack([COUNTS] * 3)), {}),
    "first.npy": (lambda p: np.save(p, stacked("RgGB")), {}),
    "last.npy": (lambda p: np.save(p, stacked("RgGB", 2)), {}),
    "batch.npy": (lambda p: np.save(p, stacked("RgGB")[None]), {}),
    "last.mat": (lambda p: scipy.io.savemat(p, {"x": stacked("RgGB", 2)}), {}),
    "last.tif": (lambda p: tifffile.imwrite(p, stacked("RgGB", 2)), {}),
    "sid.npy": (lambda p: np.save(p, stacked("RgBG")), {"third_axis": "rgbg"}),
    "sites.npy": (lambda p: np.save(p, stacked("GBRg")), {"third_axis": "GBRG"}),
    "unsigned.fits": (lambda p: write_fits(p, COUNTS), {}),
    "float.fit": (lambda p: write_fits(p, COUNTS.astype("f4")), {}),
    "rice.fz": (lambda p: fits.CompImageHDU(COUNTS).writeto(p), {}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_layout_gives_the_same_mosaic(tmp_path, name):
    write, overrides = WRITERS[name]
    write(tmp_path / name)
    np.testing.assert_array_equal(mosaic_in(tmp_path / name, **LEVELS, **overrides), COUNTS)


def test_real_counts_tell_a_buffer_from_pixels(shared_data):
    counts = mosaic_in(shared_data / "raws/colorchart.dng", iso=1)[:, :1600] >> 2
    buffers = [mipi(counts, 12), mipi(counts >> 2, 10), counts.view("u1"), np.uint8(counts >> 4)]
    assert list(map(packed_type, buffers)) == ["raw12", "raw10", "uint16", None]
    assert (has_swapped_bytes(counts), has_swapped_bytes(counts.byteswap())) == (False, True)


def test_planes_in_another_order_are_not_taken_for_ours(tmp_path):
    np.save(tmp_path / "a.npy", stacked("RgBG"))
    with pytest.raises(dndx.DndxError, match="third_axis, such as RGBG"):
        read(tmp_path / "a.npy", **LEVELS)


def test_lossy_tiff_is_refused_as_lossy(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", (COUNTS >> 4).astype("u1"), compression="jpeg")
    with pytest.raises(dndx.DndxError, match="has lossy JPEG"):
        read(tmp_path / "a.tif", **LEVELS)


@pytest.mark.parametrize(
    ("stored", "cards"),
    [
        (COUNTS, {"BAYERPAT": "GBRG", "ROWORDER": "TOP-DOWN"}),
        (COUNTS[::-1], {"BAYERPAT": "GBRG", "ROWORDER": "BOTTOM-UP"}),
        (COUNTS, {"BAYERPAT": "BGGR", "XBAYROFF": 1}),
    ],
)
def test_fits_cards_give_the_layout_and_the_exposure(tmp_path, stored, cards):
    write_fits(tmp_path / "a.fits", stored, EXPTIME=2.5, EGAIN=0.25, INSTRUME="Astro 1", **cards)
    capture, _ = read(tmp_path / "a.fits")
    assert (capture.camera, capture.iso, capture.exposure_time) == ("Astro 1", 4000, 2.5)
    assert capture.cfa == "GBRG"
    np.testing.assert_array_equal(mosaic_in(tmp_path / "a.fits"), COUNTS)


def test_a_gain_setting_stands_in_for_the_iso_with_a_warning(tmp_path):
    write_fits(tmp_path / "a.fits", COUNTS, GAIN=120, BAYERPAT="GBRG", IMAGETYP="Dark Frame")
    capture, _ = read(tmp_path / "a.fits")
    assert (capture.iso, capture.role) == (120, "dark")
    assert "GAIN setting stands in" in capture.details.warnings[0]


def test_doubles_that_matlab_stored_as_integers_stay_doubles(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"x": COUNTS})
    content = bytearray(path.read_bytes())
    struct.pack_into("<B", content, 144, 6)  # the array's class
    path.write_bytes(content)
    with pytest.raises(dndx.DndxError, match="State the right white_level"):
        read(path, iso=1, cfa="GBRG")
    np.testing.assert_array_equal(mosaic_in(path, **LEVELS), COUNTS)
