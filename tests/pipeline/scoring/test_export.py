import csv
import subprocess
import sys

import numpy as np
import pytest
import rawpy
import tifffile
from PIL import Image

import dndx
from dndx.errors import DndxError, UsageError
from dndx.kernels.cfa import ColourFilter
from tests.evaluation.known_pairs import MATRIX, add_pair


def listing(folder):
    return sorted(str(p.relative_to(folder)) for p in folder.rglob("[!.]*") if p.is_file())


@pytest.mark.parametrize("name", ["GRBG", "BGGR", "xtrans", "GM/CY", "mono"])
def test_rawpy_reopens_a_dng_with_the_right_values(empty, tmp_path, name):
    cfa, pair = ColourFilter.parse(name), add_pair(empty, cfa=name)
    dndx.export(empty, tmp_path / "out", format="dng")
    for kind, planes in (("noisy", pair.noisy), ("ground_truth", pair.latent)):
        with rawpy.imread(str(tmp_path / "out" / "yard" / f"shot_{kind}.dng")) as raw:
            black = raw.black_level_per_channel[0]
            intensity = (raw.raw_image_visible.astype(float) - black) / (raw.white_level - black)
            np.testing.assert_allclose(intensity, cfa.merge(planes), atol=1e-5)
            assert raw.other.iso_speed == 3200
            if name != "mono":
                rows = raw.raw_colors_visible[: cfa.period[0], : cfa.period[1]]
                assert tuple("".join(chr(raw.color_desc[n]) for n in r) for r in rows) == cfa.rows
    with tifffile.TiffFile(tmp_path / "out" / "yard" / "shot_noisy.dng") as file:
        profile = np.reshape(file.pages[0].tags[51041].value, (-1, 2))
    assert len(profile) == len(set(cfa.colours))
    assert profile[0] == pytest.approx((2e-3, 1e-5), rel=0.04)
    assert np.array(Image.open(tmp_path / "out" / "yard" / "shot_valid.png")).all()


def test_rawpy_develops_a_dng_to_the_colours_of_the_benchmark(empty, tmp_path):
    add_pair(empty, cfa="GBRG")
    dndx.export(empty, tmp_path / "out", format="dng")
    with rawpy.imread(str(tmp_path / "out" / "yard" / "shot_ground_truth.dng")) as raw:
        assert raw.camera_whitebalance[:3] == pytest.approx([2, 1, 1.5], rel=1e-4)
        assert raw.color_matrix[:, :3] == pytest.approx(np.array(MATRIX), abs=1e-3)
        theirs = raw.postprocess(
            demosaic_algorithm=rawpy.DemosaicAlgorithm.LINEAR,
            use_camera_wb=True,
            no_auto_bright=True,
            adjust_maximum_thr=0,
            gamma=(1, 1),
            output_bps=16,
        )
    ours = dndx.to_srgb(dndx.open_pairs(empty).ground_truth[0]).values ** 2.2
    assert np.abs(theirs / 65535 - ours)[2:-2, 2:-2].max() < 2e-3


def test_npy_files_hold_what_open_pairs_gives(empty, tmp_path):
    invalid = np.random.default_rng(0).choice(np.uint8([0, 8]), (4, 530, 16))  # two strips
    add_pair(empty, shape=(1060, 32), flags=invalid)
    dndx.export(empty, tmp_path / "out", format="npy")
    for name in ("noisy", "ground_truth", "valid"):
        loaded, stored = (
            np.load(tmp_path / f"out/yard/shot_{name}.npy"),
            dndx.open_pairs(empty)[name],
        )
        assert loaded.dtype == stored.dtype
        assert np.array_equal(loaded, stored[0])


def test_names_stay_inside_the_folder_and_apart(empty, tmp_path):
    for seed, name in enumerate(["=a b", "=A?b"]):
        add_pair(empty, "../..", name=name, seed=seed, camera=f"camera {seed}")
    dndx.export(empty, tmp_path / "out", format="npy", truth=False)
    assert listing(tmp_path / "out") == ["_/_A_b-2_noisy.npy", "_/_a_b_noisy.npy", "pairs.csv"]
    with (tmp_path / "out" / "pairs.csv").open() as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["'=a b", "'=A?b"]


def test_a_second_export_removes_the_truth_and_keeps_the_rest(store, tmp_path, dndx_command):
    out = tmp_path / "out"
    assert dndx_command("export", store, out, "--crop-size", 32).exit_code == 0
    (out / "notes.txt").write_text("mine")
    written = (out / "images_raw" / "0002.mat").stat().st_mtime_ns
    result = dndx_command("export", store, out, "--crop-size", 32, "--no-truth")
    assert "2 pairs" in result.stdout
    images = [f"images_{kind}/000{n}.mat" for kind in ("raw", "srgb") for n in (1, 2)]
    assert listing(out) == [*images, "info.mat", "notes.txt", "pairs.csv"]
    assert (out / "images_raw" / "0002.mat").stat().st_mtime_ns == written


def test_no_foreign_file_is_overwritten(store, tmp_path):
    (tmp_path / "info.mat").write_text("the real one")
    with pytest.raises(DndxError, match="did not write it"):
        dndx.export(store, tmp_path)
    assert (tmp_path / "info.mat").read_text() == "the real one"
    with pytest.raises(UsageError, match="no format"):
        dndx.export(store, tmp_path / "out", format="tiff")


def test_a_second_export_deletes_no_edited_file(store, tmp_path):
    edited = dndx.export(store, tmp_path / "out", format="npy").files[1]
    edited.write_bytes(b"retouched")
    before = listing(tmp_path / "out")
    with pytest.raises(DndxError, match="was changed"):
        dndx.export(store, tmp_path / "out", format="npy", truth=False)
    assert (listing(tmp_path / "out"), edited.read_bytes()) == (before, b"retouched")


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_a_dnd_export_that_cannot_be_written_ends_in_one_message(store, tmp_path):
    """In a process of its own, since HDF5 crashes if a write fails while it closes a file."""
    dndx.export(store, tmp_path / "warm", crop_size=32)  # so that no kernel is cached below
    code = (
        "import resource; from dndx.cli.app import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000)); main()"
    )
    words = ["export", store, tmp_path / "out", "--crop-size", "32", "--workers", "0"]
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("cannot be written")) == (1, 1)
    assert "Traceback" not in done.stderr
    assert listing(tmp_path / "out") == []
