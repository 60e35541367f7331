"""Files from real cameras, against LibRaw's own view of them."""

import numpy as np
import pytest
import rawpy
import xarray as xr

from dndx.sources.decoders.raw import raw_header
from dndx.sources.entry import SourceFrame
from tests.sources.frames import cli, read


@pytest.mark.parametrize(
    ("name", "stated", "camera", "cfa", "has_matrix"),
    [
        ("raws/colorchart.dng", {"iso": 100}, "Canon EOS Kiss X4", "RGGB", True),
        ("raws/blackmagic.dng", {"iso": 800}, "Blackmagic Pocket Cinema Camera", "GBRG", True),
        ("raws/RAW_CANON_G1.CRW", {}, "Canon PowerShot G1", "GMYC", True),
        ("raws/RAW_KODAK_DC50_é.KDC", {}, "Kodak Digital Science DC50 Zoom Camera", "GRBG", False),
        ("d5000/street/sample2.dng", {}, "NIKON D5000", "GBRG", True),
    ],
)
def test_a_real_file_reads_as_libraw_sees_it(shared_data, name, stated, camera, cfa, has_matrix):
    capture, values = read(shared_data / name, **stated)
    assert (capture.camera, capture.cfa, bool(capture.colour_matrix)) == (camera, cfa, has_matrix)
    assert not capture.details.warnings
    with (shared_data / name).open("rb") as file, rawpy.imread(file) as raw:
        indices = raw.raw_colors_visible[:200, :200]
        black = np.array(raw.black_level_per_channel)[indices]
        expected = (raw.raw_image_visible[:200, :200] - black) / (raw.white_level - black)
        assert "".join(chr(raw.color_desc[i]) for i in indices[:2, :2].flat) == cfa
    np.testing.assert_allclose(capture.colour_filter.merge(values)[:200, :200], expected, atol=1e-6)
    with xr.open_dataset(shared_data / name, engine="dndx") as opened:
        assert (opened.intensity.shape, opened.camera) == (capture.shape, camera)


def test_the_unusable_files_are_each_named_with_their_reason(shared_data, tmp_path):
    result = cli("ingest", shared_data / "raws", tmp_path / "store")
    assert result.exit_code == 1
    assert "2 added" in result.stdout
    errors = [line for line in result.stderr.splitlines() if line.startswith("Error")]
    reasons = {
        "blackmagic.dng": "does not say its ISO",
        "colorchart.dng": "does not say its ISO",
        "Canon-R6-pruned.CR3": "(Canon EOS R6, ISO 100) is truncated or damaged",
        "DSC8695.dng": "is demosaiced",
        "IMG_1361.dng": "is truncated",
        "Sony.bayer.lossy.dng": "is compressed as JPEG XL",
        "lossy-dct.dng": "has lossy JPEG compression",
    }
    for line, (name, reason) in zip(errors, reasons.items(), strict=True):
        assert f"{name} {reason}" in line


def test_the_header_of_a_makers_own_format_gives_the_decoded_shape(shared_data, monkeypatch):
    path = shared_data / "raws/RAW_KODAK_DC50_é.KDC"
    tags = {"camera": "Kodak", "iso": 84}  # this file keeps its ISO outside Exif
    monkeypatch.setattr("dndx.sources.decoders.raw.read_exif", lambda file: tags)
    with path.open("rb") as file:
        header = raw_header(file, SourceFrame(None))
    assert (header.shape, header.cfa.channels) == (read(path)[0].shape, ("R", "G1", "G2", "B"))
