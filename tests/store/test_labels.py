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


@pytest.fixture
def pairs(filled):
    return dndx.open_pairs(filled.path)


def test_a_new_variable_is_matched_by_label(pairs, psnr):
    pairs["mine"] = psnr.sortby("iso")
    pairs.coords["rank"] = psnr[::-1]
    pairs = pairs.assign(some=psnr.sel(scene=["yard", "lone"]), planes=pairs.alpha1[::-1] + psnr)
    np.testing.assert_array_equal(pairs["mine"], psnr)
    np.testing.assert_array_equal(pairs["rank"], psnr)
    np.testing.assert_array_equal(pairs["some"], [np.nan, np.nan, 52, 53, 54])
    np.testing.assert_array_equal(pairs["planes"].sel(channel="R"), psnr + 1)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), [1, 2, 4, 0, 3]])
def test_a_mask_beside_other_labels_is_about_all_frames(psnr, order):
    high = psnr[order].iso > 2000
    assert psnr.sel(scene=["yard", "lone", "hall"], iso=high).values.tolist() == [54, 51]
    assert psnr.sel(iso=high, scene=["yard", "lone"]).values.tolist() == [54]
    assert psnr.sel(scene="yard").sel(iso=high).values.tolist() == [54]


def test_a_mask_that_leaves_frames_open_is_refused(psnr):
    for mask in ([True, False], psnr.sel(scene="yard").iso > 2000):
        with pytest.raises(IndexError, match="covers 2 of the 5 frames"):
            psnr.sel(scene="yard", iso=mask)


def test_tables_keep_the_labels(pairs):
    for data in (pairs.truth_psnr, pairs[["truth_psnr", "alpha1"]]):
        table = data.to_dataframe()
        assert set(LABELS) <= set(table)
        assert set(table.query("scene == 'yard' and iso == 3200").truth_psnr) == {54}


@pytest.mark.parametrize("kind", [xr.Dataset, xr.DataArray])
@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (lambda p: p.sel(scene="yard").swap_dims(pair="name").sel(name=["iso3200"]), [54]),
        (lambda p: p.sel(scene="yard").swap_dims(pair="iso").drop_sel(iso=800), [54]),
        (lambda p: p.swap_dims(pair="frame").sel(scene=["hall"], iso=800), [50]),
        (lambda p: p.drop_sel(scene="yard"), [50, 51, 52]),
        (lambda p: p.drop_sel(scene=["yard", "hall"], iso=800), [51, 52, 54]),
        (lambda p: p.drop_sel(scene=["yard", "other"], errors="ignore"), [50, 51, 52]),
        (lambda p: p.drop_sel(pair=[0, 1]), [52, 53, 54]),
        (lambda p: p.query(pair="iso > 1000 and scene != 'hall'").sel(iso=[3200]), [54]),
        (lambda p: p.assign_coords(iso=p.iso[::-1] // 8).sel(scene=["hall"], iso=100), [50]),
        (lambda p: p.assign_coords(scene=lambda q: q.scene.str.upper()).sel(scene=["LONE"]), [52]),
        (lambda p: p.assign_coords(name=("pair", [*"abcde"])).sel(name=["d"], iso=800), [53]),
        (lambda p: p.assign_coords(gain=p.iso.sortby("iso") / 800).query(pair="gain>1"), [51, 54]),
    ],
)
def test_xarray_methods_take_the_labels(psnr, kind, step, expected):
    data = psnr if kind is xr.DataArray else psnr.to_dataset()
    before = data.copy(deep=True)
    result = step(data)
    assert type(result) is kind
    assert (result if kind is xr.DataArray else result.truth_psnr).values.tolist() == expected
    xr.testing.assert_identical(data, before)


def test_dropping_a_label_that_is_not_there_is_an_error(psnr):
    with pytest.raises(KeyError, match="no scene is 'yrad'"):
        psnr.drop_sel(scene="yrad")
