"""Damaged, absurd and oddly named files."""

import os
import struct
import subprocess
import sys
import zlib

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr

import dndx
from tests.sources.frames import cli, dng, pair, read, shot, stored, tiff_dng


def test_each_bad_file_is_named_and_the_rest_go_on(tmp_path):
    scene = pair(tmp_path / "shoot/s")
    content = (scene / "low.dng").read_bytes()
    half = content[: len(content) // 2]
    bad = {
        "half.dng": (half, "is truncated"),
        "padded.dng": (half.ljust(len(content), b"\0"), "is damaged"),
        "empty.NEF": (b"", "is empty"),
        "text.cr2": (b"not a photograph\n" * 99, "is not a raw file"),
        "header.arw": (content[:40], "is "),
    }
    for name, (data, _) in bad.items():
        (scene / name).write_bytes(data)
    (scene / "link.dng").symlink_to(tmp_path / "gone.dng")

    result = cli("ingest", tmp_path / "shoot", tmp_path / "store")

    assert result.exit_code == 1
    for name, (_, reason) in bad.items():
        assert f"{name} {reason}" in result.stderr
    assert "link.dng does not exist" in result.stderr
    assert set(stored(tmp_path / "store")) == {"s/low", "s/high"}
    tree = xr.open_datatree(tmp_path / "store", engine="zarr", consolidated=False)
    assert len(tree["captures"].children) == 2


def test_a_damaged_file_does_not_displace_what_was_read_from_it(tmp_path):
    scene = pair(tmp_path / "shoot/s")
    dndx.ingest(scene.parent, tmp_path / "store")
    before = stored(tmp_path / "store")
    (scene / "low.dng").write_bytes(b"II*\0")
    assert len(dndx.ingest(scene.parent, tmp_path / "store").failures) == 1
    assert stored(tmp_path / "store") == before


def test_a_file_that_decodes_to_zeros_is_refused(tmp_path):
    with pytest.raises(dndx.DndxError, match="holds no image data"):
        read(dng(tmp_path / "a.dng", np.zeros((32, 32), int)))


def test_random_damage_to_a_header_never_escapes_as_another_error(tmp_path):
    content, rng = dng(tmp_path / "a.dng").read_bytes(), np.random.default_rng(0)
    outcomes = set()
    for _ in range(300):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[rng.integers(0, 640, 3)] = rng.integers(0, 256, 3)
        damaged.tofile(tmp_path / "b.dng")
        try:
            outcomes.add(bool(read(tmp_path / "b.dng")))
        except dndx.DndxError as error:
            outcomes.add("b.dng" in str(error) and "named")
    assert outcomes == {True, "named"}


@pytest.mark.parametrize(
    ("name", "stored_as"),
    [("é 噪声", "é 噪声"), (os.fsdecode(b"caf\xe9"), "café"), ("a::b [1] *?", "a::b [1] *?")],
)
def test_any_file_name_will_do(tmp_path, name, stored_as):
    try:
        shot(tmp_path / "shoot" / name / f"{name}.dng")
    except OSError:
        pytest.skip("this file system refuses the name")
    assert not dndx.ingest(tmp_path / "shoot", tmp_path / "store").failures
    assert list(stored(tmp_path / "store")) == [f"{stored_as}/{stored_as}"]
    assert len(dndx.ingest(tmp_path / "shoot", tmp_path / "store").kept) == 1


def test_a_missing_source_is_a_missing_file_and_makes_no_store(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere does not exist"):
        dndx.ingest(tmp_path / "nowhere", tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_a_folder_that_is_no_store_is_left_alone(tmp_path):
    scene = pair(tmp_path / "shoot/s")
    result = cli("ingest", scene.parent, scene)
    assert (result.exit_code, "not a dndx store" in result.stderr) == (1, True)
    assert sorted(path.name for path in scene.iterdir()) == ["high.dng", "low.dng"]


def write_absurd_files(folder, side):
    dng(folder / "a.dng", extra={256: ("long", side), 257: ("long", side)})
    with (folder / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(file, header)
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", side, side, 16, 0, 0, 0, 0), b"IDAT", b"IEND"]
    packed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    (folder / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(packed))
    with h5py.File(folder / "a.mat", "w", userblock_size=512) as file:
        file.create_dataset("x", (side, side), "f8", chunks=True)
    tifffile.imwrite(folder / "a.tif", np.ones((64, 64), "u2"), compression="zlib")
    with tifffile.TiffFile(folder / "a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[tag].overwrite(side)


def write_endless_files(folder):
    """By path, the reason for which each is refused."""
    frames = np.ones((120, 8, 8), "u2")
    for name, count in {"ring.tif": 120, "loop.tif": 1, "ring.dng": 120, "ndpi.tif": 120}.items():
        if name.endswith(".dng"):
            tiff_dng(folder / name, *frames)
        else:
            # tifffile takes a file with these tags for a slide scanner's, and reads all its pages.
            tags = [(65420, "I", 1, 1), (271, "s", 0, "H"), (65441, "I", 1, 7)] * ("ndpi" in name)
            tifffile.imwrite(folder / name, frames[:count], extratags=tags, metadata=None)
        with tifffile.TiffFile(folder / name, is_ndpi=False) as file:
            first, pointer = file.pages.first.offset, file.pages.next_page_offset
        with (folder / name).open("r+b") as file:
            file.seek(pointer)
            file.write(struct.pack("<I", first))
    reasons = dict.fromkeys(folder.iterdir(), "form a ring")

    def unit(first, **cards):
        lines = [first, *(f"{name:8}= {value:20}" for name, value in cards.items()), "END"]
        return "".join(line.ljust(80) for line in lines).ljust(2880).encode()

    simple, table = f"SIMPLE  = {'T':>20}", "XTENSION= 'BINTABLE'"
    empty = unit(simple, BITPIX=16, NAXIS=0)
    for name, content in {
        "axes.fits": unit(simple, BITPIX=16, NAXIS=10**9),
        "later.fits": empty + unit("XTENSION= 'IMAGE   '", BITPIX=16, NAXIS=10**9),
        "columns.fits": empty + unit(table, BITPIX=8, NAXIS=2, NAXIS1=0, NAXIS2=0, TFIELDS=10**9),
    }.items():
        (folder / name).write_bytes(content)
        reasons[folder / name] = "more than 999 axes or columns"
    with (folder / "no-end.fits").open("wb") as file:
        file.write(empty.replace(b"END", b"   "))
        file.truncate(1 << 30)
    return reasons | {folder / "no-end.fits": "no end"}


_UNDER_A_CAP = """
import resource, sys, h5py, PIL.Image, scipy.io, astropy.io.fits
from dndx import DndxError, preview
from dndx.sources.listing import list_source
from dndx.sources.read import read_capture

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 200_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for path in sys.argv[1:]:
    try:
        read_capture(list_source(path, iso=100).entries[0])
    except DndxError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_absurd_claims_are_refused_under_a_cap_on_memory(tmp_path):
    reasons = write_endless_files(tmp_path)
    for side, reason in [(20_000, "far too little"), (60_000, "limit of 500 megapixels")]:
        write_absurd_files(tmp_path / str(side), side)
        reasons |= dict.fromkeys((tmp_path / str(side)).iterdir(), reason)
    laughs = [f"x-{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]" for n in range(30)]
    (tmp_path / "laughs.yaml").write_text("\n".join(["x-0: &a0 a.dng", *laughs, "frames: *a30"]))
    (tmp_path / "deep.yaml").write_text("[" * 100 + "]" * 100)
    (tmp_path / "long.csv").write_text("path,scene\n" + "a.dng,s\n" * 50_001)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(5 << 30)
    reasons |= {tmp_path / n: "too large" for n in ("laughs.yaml", "deep.yaml", "huge.csv")}
    reasons[tmp_path / "long.csv"] = "50000 rows"

    call = [sys.executable, "-c", _UNDER_A_CAP, *map(str, reasons)]
    lines = subprocess.run(call, capture_output=True, text=True, check=True).stdout.splitlines()

    for line, (path, reason) in zip(lines, reasons.items(), strict=True):
        assert line.startswith(str(path))
        assert reason in line
