"""Every way in which a DNG may store or redefine its counts: read exactly, or refused by name."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile

import dndx
from dndx.formats.dng import XYZ_TO_CAMERA
from dndx.sources.decoders.dng import decode_dng
from dndx.sources.decoders.dng_tags import read_dng_layout
from dndx.sources.entry import SourceFrame
from tests.sources.frames import counts_of, dng, mosaic_in, opcode_list, picture, read, tiff_dng

COUNTS = counts_of(picture(), 0, 4095)


def overwrite(path, **tags):
    with tifffile.TiffFile(path, mode="r+") as file:
        for name, value in tags.items():
            file.pages.first.tags[name].overwrite(value)
    return path


def jpeg_dng(path, **options):
    stream = imagecodecs.jpeg8_encode(COUNTS, bitspersample=12, **options)
    tags = {259: ("short", 7), 258: ("short", 12), 279: ("long", len(stream))}
    head = dng(path, COUNTS, black=0, extra=tags).read_bytes()[: -COUNTS.nbytes]
    path.write_bytes(head + stream)
    return path


@pytest.mark.parametrize("black", [None, 256])
@pytest.mark.parametrize(("tag", "axis"), [(50716, 0), (50715, 1)])
def test_long_black_deltas_apply_with_or_without_a_black_level(tmp_path, tag, axis, black):
    deltas = np.random.default_rng(0).integers(0, 60, 1500)
    counts = np.moveaxis(np.tile(deltas + (black or 0) + 400, (24, 1)), 1, axis)
    path = dng(tmp_path / "a.dng", counts, black=black, extra={tag: ("srational", deltas)})
    capture, values = read(path)
    np.testing.assert_allclose(values / capture.scale[:, None, None], 400, atol=1e-3)


@pytest.mark.parametrize("planarconfig", ["contig", "separate"])
def test_of_two_samples_the_first_meets_its_own_black(tmp_path, planarconfig):
    axis = 2 if planarconfig == "contig" else 0
    tags = [(50713, "H", 2, (2, 2)), (50714, "H", 8, (10, 90, 11, 90, 12, 90, 13, 90))]
    path = tmp_path / "a.dng"
    samples = np.stack([COUNTS, COUNTS // 4], axis)
    tags += [(50706, "B", 4, (1, 4, 0, 0)), (33422, "B", 4, (0, 1, 1, 2))]
    tifffile.imwrite(path, samples, planarconfig=planarconfig, photometric=1, extratags=tags)
    capture, _ = read(overwrite(path, PhotometricInterpretation=32803), iso=100)
    assert capture.black_level == (10, 11, 12, 13)
    assert "the first is used" in capture.details.warnings[0]
    np.testing.assert_array_equal(mosaic_in(path, iso=100), COUNTS)


@pytest.mark.parametrize("dtype", ["f2", "f4"])
@pytest.mark.parametrize(
    "options",
    [{}, *({"compression": "zlib", "tile": (64, 64), "predictor": p} for p in (3, 34894))],
)
def test_floats_keep_their_values(tmp_path, dtype, options):
    values = (picture() - 0.1).astype(dtype)
    values[5, 5] = 1.5
    capture, planes = read(tiff_dng(tmp_path / "a.dng", values, **options))
    assert values.min() < 0
    np.testing.assert_array_equal(capture.colour_filter.merge(planes), values)


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "zlib", "predictor": 2},
        {"tile": (64, 64)},
        {"bigtiff": True},
        {"rowsperstrip": 7},
    ],
)
@pytest.mark.parametrize("dtype", ["u2", "u4"])
def test_integers_are_exact_however_they_are_stored(tmp_path, options, dtype):
    path = tiff_dng(tmp_path / "a.dng", COUNTS.astype(dtype), **options)
    np.testing.assert_array_equal(mosaic_in(path, white_level=4095), COUNTS)


@pytest.mark.parametrize(("rows", "columns"), [(2, 1), (1, 2), (2, 2), (5, 7)])
def test_interleaved_fields_are_put_back(tmp_path, rows, columns):
    fields = np.vstack([COUNTS[n::rows] for n in range(rows)])
    fields = np.hstack([fields[:, n::columns] for n in range(columns)])
    extra = {50975: ("short", rows), 52547: ("short", columns)}
    np.testing.assert_array_equal(mosaic_in(dng(tmp_path / "a.dng", fields, extra=extra)), COUNTS)


def test_strips_are_read_where_they_lie(tmp_path):
    path = tiff_dng(tmp_path / "a.dng", COUNTS, rowsperstrip=32)
    end, strips = path.stat().st_size, np.split(COUNTS[::-1], 3)
    with path.open("ab") as file:
        file.writelines(bytes(100) + strip.tobytes() for strip in strips[::-1])
    starts = [end + 100 + n * (100 + strips[0].nbytes) for n in (2, 1, 0)]
    np.testing.assert_array_equal(mosaic_in(overwrite(path, StripOffsets=starts)), COUNTS[::-1])


@pytest.mark.parametrize("count", [0, 10**6])
def test_a_whole_file_is_read_whatever_its_byte_count_says(tmp_path, count):
    path = dng(tmp_path / "a.dng", COUNTS, extra={279: ("long", count)})
    np.testing.assert_array_equal(mosaic_in(path), COUNTS)


def test_lossless_jpeg_is_read_unless_it_is_cut_short(tmp_path):
    path = overwrite(jpeg_dng(tmp_path / "a.dng", lossless=True), StripByteCounts=10**6)
    np.testing.assert_array_equal(mosaic_in(path), COUNTS)
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(dndx.DndxError, match="is truncated"):
        read(path)


def test_deflate_is_read_unless_it_is_cut_short(tmp_path):
    path = overwrite(
        tiff_dng(tmp_path / "a.dng", COUNTS, compression="zlib"), StripByteCounts=60_000
    )
    np.testing.assert_array_equal(mosaic_in(path), COUNTS)
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(dndx.DndxError, match="is truncated"):
        read(path)


def test_lossy_jpeg_is_refused_under_the_number_of_lossless(tmp_path):
    with pytest.raises(dndx.DndxError, match="has lossy JPEG"):
        read(jpeg_dng(tmp_path / "a.dng", level=95))


POLYNOMIAL = struct.pack(">9I2d", 0, 0, 96, 144, 0, 1, 1, 1, 1, 0, 2)


@pytest.mark.parametrize(
    ("extra", "name"),
    [
        ({50711: ("short", 2)}, "CFALayout"),
        ({50707: ("byte", (1, 9, 0, 0))}, "DNGBackwardVersion 1.9"),
        ({50974: ("short", (2, 2))}, "SubTileBlockSize"),
        ({51009: opcode_list((8, 0, POLYNOMIAL))}, "MapPolynomial of its OpcodeList2"),
        ({51008: opcode_list((9, 1, b""), (10, 0, b""))}, "DeltaPerRow of its OpcodeList1"),
        ({51022: opcode_list((99, 0, b""))}, "number 99"),
        ({259: ("short", 52546)}, "JPEG XL"),
    ],
)
def test_what_is_not_applied_is_refused_by_name_and_not_as_damage(tmp_path, extra, name):
    with pytest.raises(dndx.DndxError, match=name) as refusal:
        read(dng(tmp_path / "a.dng", extra=extra))
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize(
    ("extra", "name"),
    [
        ({50714: ("long", (1, 2, 3))}, "BlackLevel"),
        ({50716: ("srational", [1] * 50)}, "BlackLevelDeltaV"),
        ({50829: ("long", (0, 0, 97, 144))}, "ActiveArea"),
        ({33422: ("byte", (0, 1, 1))}, "CFAPattern"),
        ({51009: ("undefined", b"\xff" * 9)}, "OpcodeList2"),
    ],
)
def test_a_tag_that_makes_no_sense_is_named(tmp_path, extra, name):
    with pytest.raises(dndx.DndxError, match=f"is damaged: its {name} tag"):
        read(dng(tmp_path / "a.dng", extra=extra))


@pytest.mark.parametrize(
    ("extra", "warning"),
    [
        ({51009: opcode_list((8, 1, POLYNOMIAL))}, None),
        ({51022: opcode_list((1, 0, bytes(68)))}, None),
        ({51009: opcode_list((9, 0, bytes(76)))}, "GainMap"),
        ({50935: ("rational", 0.5)}, "NoiseReductionApplied"),
    ],
)
def test_optional_opcodes_and_lens_corrections_leave_the_counts_alone(tmp_path, extra, warning):
    path = dng(tmp_path / "a.dng", COUNTS, extra=extra)
    np.testing.assert_array_equal(mosaic_in(path), COUNTS)
    assert [warning in text for text in read(path)[0].details.warnings] == [True] * bool(warning)


def test_counts_beyond_the_linear_range_are_clipped_ones(tmp_path):
    capture, _ = read(dng(tmp_path / "a.dng", extra={50734: ("rational", 0.8)}))
    np.testing.assert_allclose(capture.clip[:, 1], 0.8, rtol=1e-6)


def assert_decodes_as_libraw_does(path):
    capture, values = read(path, iso=100)
    own = decode_dng(read_dng_layout(io.BytesIO(path.read_bytes()), SourceFrame(None)), {}, {})
    assert capture.details.libraw
    assert (str(own.cfa), own.tags["black_level"]) == (capture.cfa, capture.black_level)
    assert (own.tags["white_level"], own.tags["orientation"]) == (
        capture.white_level,
        capture.orientation,
    )
    np.testing.assert_array_equal(capture.normalise(own.planes), values)
    np.testing.assert_allclose(own.tags["colour_matrix"], capture.colour_matrix, atol=1e-5)
    np.testing.assert_allclose(own.tags["white_balance"], capture.white_balance, atol=1e-5)


def test_both_decoders_agree_on_a_written_file(tmp_path):
    daylight = {50722: ("srational", np.multiply(XYZ_TO_CAMERA, (1, 0.9, 1.2)))}
    extra = daylight | {50778: ("short", 17), 50779: ("short", 21)}
    tags = {"active_area": (2, 4, 90, 140), "linearisation": np.arange(4096) * 3, "orientation": 6}
    assert_decodes_as_libraw_does(dng(tmp_path / "a.dng", COUNTS, cfa="GBRG", extra=extra, **tags))


@pytest.mark.parametrize("name", ["blackmagic.dng", "colorchart.dng"])
def test_both_decoders_agree_on_real_files(shared_data, name):
    assert_decodes_as_libraw_does(shared_data / "raws" / name)
