"""The openers' index, used as in a notebook."""

import pickle

import numpy as np
import pytest
import xarray as xr

import dndx

LABELS = ["camera", "scene", "iso", "name"]


@pytest.fixture(scope="module")
def psnr(filled):
    """50 to 54, for hall 800, hall 3200, lone 800, yard 800 and yard 3200."""
    return dndx.open_pairs(filled.path).truth_psnr


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({"scene": "yard"}, [53, 54]),
        ({"iso": 800}, [50, 52, 53]),
        ({"scene": "yard", "iso": 3200}, 54),
        ({"scene": ["lone"]}, [52]),
        ({"scene": ["yard", "hall"], "iso": 800}, [53, 50]),
        ({"iso": slice(1000, None)}, [51, 54]),
        ({"iso": xr.DataArray(3200), "camera": "Alpha"}, [51, 54]),
    ],
)
def test_sel_takes_labels_alone_or_together(psnr, labels, expected):
    assert psnr.sel(labels).values.tolist() == expected


def test_a_label_that_is_not_there_lists_those_that_are(psnr):
    with pytest.raises(KeyError, match="no iso is 3200; there are 800"):
        psnr.sel(scene="lone", iso=3200)


@pytest.mark.parametrize(
    "step",
    [
        lambda p: p.sortby("iso"),
        lambda p: p.where(p.iso > 900, drop=True),
        lambda p: p.isel(pair=[4, 0]),
        lambda p: xr.concat([p.sel(scene="yard"), p.sel(scene="hall")], "pair"),
        lambda p: p.groupby("scene").map(lambda group: group + 0),
        lambda p: p.rename(pair="frame"),
        lambda p: pickle.loads(pickle.dumps(p.copy(deep=True))),
    ],
)
def test_labels_follow_their_frames(psnr, step):
    assert step(psnr).sel(scene="yard", iso=3200) == 54


def test_groups_and_tables(psnr):
    assert psnr.groupby("scene").mean().values.tolist() == [50.5, 52, 53.5]
    assert psnr.set_index(pair=["scene", "iso"]).unstack().sel(scene="hall", iso=3200) == 51
    table = psnr.drop_indexes(LABELS).to_dataframe()
    assert table.groupby("iso").truth_psnr.max().to_dict() == {800: 53, 3200: 54}


def test_arithmetic_aligns_by_label(psnr):
    difference = psnr - psnr.sel(scene=["yard", "lone"])
    assert difference.values.tolist() == [0, 0, 0]
    assert difference.scene.values.tolist() == ["lone", "yard", "yard"]
    high, low = xr.align(psnr.sel(iso=3200), psnr.sel(iso=800), join="outer")
    np.testing.assert_array_equal(high.fillna(low).sortby(["scene", "iso"]), psnr)
    with pytest.raises(ValueError, match="drop_indexes"):
        psnr.isel(pair=[0, 0]) + psnr


def test_noise_is_looked_up_for_each_pair(filled, psnr):
    beta1 = dndx.open_noise(filled.path).beta1.sel(camera=psnr.camera, iso=psnr.iso, channel="R")
    np.testing.assert_allclose(beta1, 1e-6 * psnr.iso)


def test_a_selection_can_be_saved(filled, tmp_path):
    chosen = dndx.open_pairs(filled.path).sel(scene="yard").isel(y=slice(8), x=slice(8))
    chosen[["noisy", "valid"]].to_zarr(tmp_path / "out.zarr", consolidated=False)
    saved = xr.open_zarr(tmp_path / "out.zarr", consolidated=False)
    np.testing.assert_array_equal(saved.noisy, chosen.noisy)
    assert saved.iso.values.tolist() == [800, 3200]
