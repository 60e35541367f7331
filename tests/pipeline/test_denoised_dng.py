"""The denoised DNG is the same photograph as its source."""

import io
import struct
from datetime import datetime

import numpy as np
import pytest
import rawpy
import tifffile
from PIL import Image

import dndx
import dndx.sources.read as reading
from dndx.formats.tiff import EXIF, GPS
from dndx.sources.carried_tags import carried_tags
from tests.sources.frames import (
    XTRANS,
    counts_of,
    dng,
    opcode_list,
    pair,
    picture,
    read,
    stored,
    tiff_dng,
)

NOISE = (1e-4, 1e-6)
SERIAL, LENS_SERIAL = "7712345", "LX-99021"
GAIN_MAP = struct.pack(">10I4dI4f", 0, 0, 89, 135, 0, 1, 1, 1, 2, 2, 1, 1, 0, 0, 1, 2.7, 2, 2, 2.7)
XMP = (
    f'<rdf:Description aux:SerialNumber="{SERIAL}" xmp:Rating="4">'
    "<aux:InternalSerialNumber>K55</aux:InternalSerialNumber></rdf:Description>"
)
KEPT = {
    315: ("ascii", "An artist"),
    50719: ("long", (8, 6)),  # the default crop
    50720: ("long", (120, 72)),
    50722: ("srational", np.eye(3) * 0.9),  # the second matrix
    50779: ("short", 17),
    50730: ("srational", -0.7),  # BaselineExposure
    50940: ("float", (0, 0, 0.5, 0.6, 1, 1)),  # a tone curve
    51009: opcode_list((9, 0, GAIN_MAP)),
    60000: ("sshort", (-1, 2, 3)),  # of no standard
    GPS: ("directory", {1: ("ascii", "N"), 2: ("rational", (49, 52, 30.5))}),
}
UNTRUE = {
    50712: ("short", np.arange(16384)),  # linearisation
    50740: ("byte", b"private " + SERIAL.encode()),
    50781: ("byte", bytes(range(16))),  # the raw data's identifier
    51041: ("double", NOISE),
    51111: ("byte", bytes(range(16))),  # its digest
}
SHOT = {
    33434: ("rational", 1 / 60),
    34855: ("short", 800),
    36867: ("ascii", "2021:11:12 13:14:15"),
    42036: ("ascii", "A 35 mm lens"),
}
SECRETS = {37500: ("undefined", SERIAL.encode()), 42037: ("ascii", LENS_SERIAL)}


def same(plane, nlf):
    return plane


def denoised(source, denoiser=same, **options):
    out = source.with_name("clean.dng")
    result = dndx.denoise_files(source, out, denoiser, **{"noise": NOISE} | options)
    assert not result.failures
    return out


def tags_of(path):
    with tifffile.TiffFile(path) as file:
        return {tag.code: np.asarray(tag.value).tolist() for tag in file.pages.first.tags}


def developed(path):
    with rawpy.imread(str(path)) as raw:
        options = {"no_auto_bright": True, "adjust_maximum_thr": 0, "output_bps": 16}
        options["demosaic_algorithm"] = rawpy.DemosaicAlgorithm.LINEAR
        return raw.postprocess(gamma=(1, 1), use_camera_wb=True, **options) / 65535


@pytest.fixture
def tagged(tmp_path):
    others = {270: ("ascii", f"Body {SERIAL}"), 700: ("byte", XMP.encode())}
    extra = KEPT | UNTRUE | others | {EXIF: ("directory", SHOT | SECRETS)}
    area = (3, 5, 92, 140)  # whose first row and column LibRaw leaves out
    return dng(tmp_path / "a.dng", serial=SERIAL, orientation=6, active_area=area, extra=extra)


def test_the_tags_come_along_but_for_serial_numbers_and_what_is_no_longer_true(tagged):
    out = denoised(tagged)
    before, after = tags_of(tagged), tags_of(out)
    for code in (*KEPT, 256, 257, 271, 272, 274, 33422, 50708, 50721, 50728, 50778, 50829):
        assert after[code] == before[code], code
    assert not after.keys() & {*UNTRUE, 50735}
    secrets = {"MakerNote", "LensSerialNumber"}
    assert after[EXIF] == {k: v for k, v in before[EXIF].items() if k not in secrets}
    assert b'xmp:Rating="4"' in out.read_bytes()
    assert not any(secret.encode() in out.read_bytes() for secret in (SERIAL, LENS_SERIAL, "K55"))
    np.testing.assert_allclose(developed(out), developed(tagged), atol=3e-4)


@pytest.mark.parametrize("cfa", ["GBRG", XTRANS, "mono"])
def test_every_pixel_keeps_its_place(tmp_path, cfa, monkeypatch):
    monkeypatch.setattr("dndx.evaluation.denoise.TILE", 12)
    counts = counts_of(picture(shape=(95, 143)))
    source = dng(tmp_path / "a.dng", counts, cfa=cfa, active_area=(1, 3, 94, 142))
    (capture, values), (again, kept) = read(source), read(denoised(source, margin=0), role="truth")
    assert (again.cfa, again.details.margins) == (capture.cfa, capture.details.margins)
    np.testing.assert_allclose(kept, values, atol=1e-5)


@pytest.mark.parametrize("storage", [{"byteorder": ">", "tile": (32, 32)}, {"bigtiff": True}])
def test_tags_are_read_however_the_source_is_stored(tmp_path, storage):
    tags = [(50730, "2i", 1, (-7, 10)), (60000, "f", 4, (0, 0, 1, 1)), (50719, "H", 2, (8, 6))]
    source = tiff_dng(tmp_path / "a.dng", counts_of(picture()), tags=tags, **storage)
    after = tags_of(denoised(source))
    assert [after[tag[0]] for tag in tags] == [list(tag[3]) for tag in tags]
    assert 322 not in after


def test_what_a_catalog_states_wins_over_the_tags(tagged):
    catalog = tagged.with_name("list.csv")
    catalog.write_text("path,scene,iso,white_balance\na.dng,s,3200,4 1 2\n")
    after = tags_of(denoised(catalog))
    assert (after[EXIF]["ISOSpeedRatings"], after[50728]) == (3200, [1, 4, 1, 1, 1, 2])


def test_a_store_takes_the_tags_from_the_file_while_that_is_there(tagged, tmp_path, caplog):
    dndx.ingest(tagged, store := tmp_path / "s.zarr")
    assert tags_of(denoised(store))[50730] == [-7, 10]
    dng(tagged, timestamp=datetime(2030, 1, 1), extra={50730: ("srational", 2)})
    after = tags_of(denoised(store))
    assert 50730 not in after
    assert after[EXIF]["DateTimeOriginal"] == SHOT[36867][1]
    assert "only the tags that the store keeps" in caplog.text


def test_a_makers_raw_file_gives_its_exif():
    exif, preview = Image.Exif(), io.BytesIO()
    exif.update({272: "X-T2", 61440: 5})
    exif.get_ifd(EXIF).update({42036: "XF35", 37500: b"notes"})
    Image.new("L", (8, 8)).save(preview, "JPEG", exif=exif)
    head = b"FUJIFILMCCD-RAW".ljust(84) + struct.pack(">II", 92, preview.tell())
    assert carried_tags(io.BytesIO(head + preview.getvalue()), None) == {
        272: ("ascii", b"X-T2\0"),
        EXIF: ("directory", {42036: ("ascii", b"XF35\0")}),
    }


@pytest.mark.parametrize("is_stored", [False, True])
def test_marked_bad_pixels_leave_no_dots(tmp_path, is_stored):
    sound = counts_of(picture(), sigma=0)
    counts = sound.copy()
    counts[0, 0], counts[30, 41], counts[50, 60], counts[10:20, 100] = 0, 0, 16383, 16383
    listed = struct.pack(">9I", 0, 1, 1, 50, 60, 10, 100, 20, 101)
    marks = opcode_list((4, 0, struct.pack(">2I", 0, 0)), (5, 0, listed))
    source = dng(tmp_path / "a.dng", counts, extra={51008: marks})
    if is_stored:
        dndx.ingest(source, source := tmp_path / "s.zarr")
    out = denoised(source)
    expected = read(dng(tmp_path / "sound.dng", sound))[1]
    np.testing.assert_allclose(read(out, role="truth")[1], expected, atol=0.02)
    assert 51008 not in tags_of(out)


@pytest.mark.parametrize(("denoiser", "amplify"), [("bm3d", 1), (same, 1), (same, 8)])
def test_deep_shadows_stay_as_dark(tmp_path, denoiser, amplify):
    rng, gain, read_noise = np.random.default_rng(0), 50, 150
    light = np.where(np.arange(256) < 200, 12, 1500) * np.ones((256, 1))
    counts = gain * rng.poisson(light / gain) + rng.normal(600, read_noise, light.shape)
    source = dng(tmp_path / "a.dng", np.rint(counts.clip(0)).astype(int), black=600)
    span = 16383 - 600
    noise = gain / span, (read_noise / span) ** 2
    out = denoised(source, denoiser, noise=noise, amplify=amplify)
    before, after = (read(path, role="truth")[1][..., :80].mean() for path in (source, out))
    assert after / amplify == pytest.approx(before, rel=0.05)


@pytest.mark.parametrize("cfa", ["RGGB", "GM/CY"])
def test_a_colour_dng_has_a_matrix_though_its_source_has_none(tmp_path, cfa):
    np.save(source := tmp_path / "a.npy", counts_of(picture()))
    (tmp_path / "list.csv").write_text(f"path,scene,cfa,black_level\na.npy,s,{cfa},512\n")
    out = denoised(source.with_name("list.csv"))
    matrix = np.reshape(tags_of(out)[50721], (-1, 3, 2))
    daylight = matrix[..., 0] / matrix[..., 1] @ (0.9505, 1, 1.0888)
    np.testing.assert_allclose(daylight, np.ones(len(set(cfa) - {"/"})), atol=1e-3)
    assert read(out, iso=100, role="truth")[0].colour_matrix is None


def test_a_denoised_file_is_no_shot(tmp_path):
    scene = pair(tmp_path / "shoot/s")
    assert tags_of(denoised(scene / "high.dng"))[50935] == [1, 1]
    (failure,) = dndx.ingest(scene.parent, tmp_path / "store").failures
    assert "clean.dng was written by `dndx denoise`" in failure.reason
    assert set(stored(tmp_path / "store")) == {"s/low", "s/high"}


def test_a_raw_file_is_decoded_once(tmp_path, monkeypatch):
    calls, decode = [], reading.decode_raw
    monkeypatch.setattr(reading, "decode_raw", lambda *args: calls.append(1) or decode(*args))
    denoised(dng(tmp_path / "a.dng"))
    assert len(calls) == 1


def test_a_second_run_replaces_only_what_the_first_wrote(tmp_path):
    out = denoised(source := dng(tmp_path / "a.dng"))
    first = out.read_bytes()
    assert denoised(source, amplify=2).read_bytes() != first
    out.write_bytes(edited := out.read_bytes() + b"a developer's settings")
    (failure,) = dndx.denoise_files(source, out, same, noise=NOISE).failures
    assert ("was changed" in failure.reason, out.read_bytes()) == (True, edited)
    denoised(source, amplify=2, force=True)
    assert denoised(source).read_bytes() == first


def test_noise_that_fits_no_frame_is_a_wrong_call(tmp_path):
    with pytest.raises(dndx.errors.UsageError):
        denoised(dng(tmp_path / "a.dng"), noise=(1, 2, 3))
