"""`xarray.open_dataset(..., engine="dndx")`."""

import gc
import pickle

import numpy as np
import pytest
import xarray as xr

import dndx
from dndx.sources import read as reading
from tests.sources.frames import counts_of, dng, pair, picture

COUNTS = counts_of(picture())
BLUE = (COUNTS[::2, 1::2] - 512) / 15871  # of GBRG


@pytest.mark.parametrize("chunks", [None, {}, {"y": 7, "x": 9}])
def test_opening_decodes_nothing_and_reading_decodes_once(tmp_path, monkeypatch, chunks):
    calls, decode = [], reading.decode_raw
    monkeypatch.setattr(reading, "decode_raw", lambda *args: calls.append(1) or decode(*args))
    path = dng(tmp_path / "IMG_0001.NEF", COUNTS, cfa="GBRG", iso=800)
    frame = xr.open_dataset(path, engine="dndx", chunks=chunks)
    assert (frame.name, frame.camera, frame.iso) == ("IMG_0001", "dndx Simulated", 800)
    assert "intensity" in repr(frame)
    assert not calls
    np.testing.assert_allclose(frame.intensity.sel(channel="B"), BLUE, rtol=1e-6)
    assert (frame.cfa, frame.white_level, frame.clip_high[0]) == ("GBRG", 16383, 1)
    assert len(calls) == 1


def test_values_outlive_other_files_closing_and_pickling(tmp_path):
    frame = xr.open_dataset(dng(tmp_path / "a.dng", COUNTS, cfa="GBRG"), cache=False)
    for n in range(3):
        with xr.open_dataset(dng(tmp_path / f"{n}.dng", COUNTS // 2), engine="dndx") as other:
            other.load()
    gc.collect()
    blue = pickle.loads(pickle.dumps(frame)).intensity[3]
    np.testing.assert_allclose(blue[[5, 2], ::-3], BLUE[[5, 2], ::-3], rtol=1e-6)
    assert blue[4, 7] == pytest.approx(BLUE[4, 7])


def test_keywords_state_what_the_file_lacks(tmp_path):
    assert "iso" not in xr.open_dataset(dng(tmp_path / "a.dng", iso=None), engine="dndx").load()
    np.save(tmp_path / "a.npy", COUNTS)
    levels = {"cfa": "GBRG", "black_level": 512, "white_level": 16383}
    frame = xr.open_dataset(tmp_path / "a.npy", engine="dndx", drop_variables="cfa", **levels)
    np.testing.assert_allclose(frame.intensity[3], BLUE, rtol=1e-6)
    assert "cfa" not in frame


def test_opened_frames_go_straight_into_the_stages(tmp_path):
    low, high = (xr.open_dataset(pair(tmp_path) / n, chunks={}) for n in ("low.dng", "high.dng"))
    fit = dndx.fit_tobit(low.intensity, high.intensity)
    np.testing.assert_allclose(fit.alpha1, 1, atol=0.02)


def test_bad_files_are_refused_on_opening(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"a\.nef does not exist"):
        xr.open_dataset(tmp_path / "a.nef", engine="dndx")
    (tmp_path / "a.nef").write_text("no photograph" * 99)
    with pytest.raises(dndx.DndxError, match=r"a\.nef is not a raw file"):
        xr.open_dataset(tmp_path / "a.nef", engine="dndx")
