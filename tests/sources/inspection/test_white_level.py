"""Counts of 10 to 14 bits in a 16-bit file get the white level at which their camera clips."""

import numpy as np
import pytest
import skimage.data
import tifffile
from PIL import Image

import dndx
from tests.sources.frames import read, stored

STATED = {"iso": 100, "cfa": "mono", "black_level": 0}
LIGHT = 0.05 + 0.95 * (skimage.data.camera()[100:228, 150:342] / 255) ** 2


def counts(top, clip=65535):
    return np.random.default_rng(int(top)).poisson(LIGHT * top).clip(0, clip).astype("u2")


def save(path, frame):
    path.parent.mkdir(parents=True, exist_ok=True)
    writers = {
        ".tif": tifffile.imwrite,
        ".npy": np.save,
        ".png": lambda path, frame: Image.fromarray(frame).save(path),
        ".raw": lambda path, frame: frame.tofile(path),
    }
    writers[path.suffix](path, frame)
    return path


def white_of(path, frame, **stated):
    return read(save(path, frame), **STATED | stated)[0].white_level


@pytest.mark.parametrize("suffix", [".tif", ".npy", ".png", ".raw"])
@pytest.mark.parametrize("white", [1023, 4095, 16383])
def test_a_pile_up_gives_the_white_level(tmp_path, suffix, white):
    dump = {"width": 192, "height": 128, "dtype": "uint16"} if suffix == ".raw" else {}
    assert white_of(tmp_path / f"a{suffix}", counts(2 * white, white), **dump) == white


def test_so_do_a_few_hot_pixels_and_a_pile_up_just_below_the_last_count(tmp_path):
    hot = counts(1000)
    hot[[5, 50, 90], [7, 70, 150]] = 4095
    assert white_of(tmp_path / "a.npy", hot) == 4095
    assert white_of(tmp_path / "b.npy", counts(8000, 4000)) == 4095


@pytest.mark.parametrize("top", [3, 300, 1000, 4000, 4200, 16000])
def test_a_dim_frame_keeps_its_sixteen_bits(tmp_path, top):
    assert white_of(tmp_path / "a.npy", counts(top) + 254) == 65535


def test_shifted_counts_and_stated_levels_stay(tmp_path):
    assert white_of(tmp_path / "a.npy", counts(8000, 4095) << 4) == 65535
    assert white_of(tmp_path / "a.npy", counts(8000, 4095), white_level=65535) == 65535


def test_a_cameras_frames_share_one_level_in_any_order(tmp_path):
    frames = {"a/long": counts(8000, 4095), "a/short": counts(900), "darks/0": counts(2) + 1}
    found = []
    for n, steps in enumerate([[frames], [[k] for k in frames], [[k] for k in [*frames][::-1]]]):
        source, store = tmp_path / f"shoot{n}", tmp_path / f"store{n}"
        for names in steps:
            for name in names:
                save(source / f"{name}.tif", frames[name])
            assert not dndx.ingest(source, store, **STATED).failures
        captures = stored(store).values()
        found.append([(c.white_level, c.clip_low, c.clip_high) for c in captures])
        short = stored(store)["a/short"]
        assert short.details.level == pytest.approx(frames["a/short"].mean() / 4095, rel=1e-4)
        assert "white_level 4095" in short.details.warnings[0]
    assert found[0] == found[1] == found[2]
    assert {(white, high) for white, _, high in found[0]} == {(4095, (4095,))}
    assert {c.white_level for c in dndx.preview(source, **STATED).captures} == {4095}
    assert not dndx.ingest(source, store).added


def test_the_level_goes_back_with_its_evidence(tmp_path):
    source, store = tmp_path / "shoot", tmp_path / "store"
    save(source / "a/short.tif", counts(900))
    save(source / "a/long.tif", counts(8000, 4095))
    dndx.ingest(source, store, **STATED)
    beyond = save(source / "b/bright.tif", counts(30000))
    dndx.ingest(source, store)
    assert {c.white_level for c in stored(store).values()} == {65535}
    assert stored(store)["a/long"].clip_high == (4095,)
    beyond.unlink()
    dndx.ingest(source, store, prune=True)
    assert {c.white_level for c in stored(store).values()} == {4095}
