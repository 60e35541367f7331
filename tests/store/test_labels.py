"""The openers' index, used as in a notebook."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import dndx
from tests.store.made_up import add_capture, add_pair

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
    with pytest.raises(ValueError, match=r"drop_indexes|duplicate"):
        psnr.isel(pair=[0, 0]) + psnr
    plain = psnr.drop_indexes(["pair", *LABELS])
    assert (plain[3:] - plain[:2]).values.tolist() == [3, 3]


def test_noise_is_looked_up_for_each_pair(filled, psnr):
    beta1 = dndx.open_noise(filled.path).beta1.sel(camera=psnr.camera, iso=psnr.iso, channel="R")
    np.testing.assert_allclose(beta1, 1e-6 * psnr.iso)


def test_a_selection_that_was_saved_still_aligns(pairs, tmp_path):
    chosen = pairs.sel(scene=["yard", "lone"]).isel(y=slice(8), x=slice(8))
    chosen[["noisy", "truth_psnr"]].to_zarr(tmp_path / "out.zarr", consolidated=False)
    saved = xr.open_zarr(tmp_path / "out.zarr", consolidated=False)
    assert saved.iso.values.tolist() == [800, 3200, 800]
    for opened in (chosen, chosen.sortby("scene"), chosen.sel(iso=800)):
        difference = opened.noisy - saved.noisy
        assert not difference.any()
        xr.testing.assert_equal(difference.scene, opened.scene)
    assert not (saved.truth_psnr - pairs.truth_psnr.sel(pair=saved.pair.values)).any()
    pairs["mine"] = saved.truth_psnr
    np.testing.assert_array_equal(pairs["mine"], [np.nan, np.nan, 52, 53, 54])
    mine = saved.truth_psnr.reset_coords(drop=True).rename("mine")
    merged = xr.merge([pairs.truth_psnr, mine], join="outer")
    assert merged.sel(scene="yard", iso=3200).to_dataarray().values.tolist() == [54, 54]


def test_ids_are_readable_and_do_not_depend_on_the_selection(store):
    base, _ = add_capture(store, "base")
    for source, iso in [("/a/x.dng", 800), ("/b/x.dng", 800), ("/c/x.dng", 3200)]:
        noisy, _ = add_capture(store, "x", iso=iso, source=source, exposure_time=len(source) + iso)
        add_pair(store, noisy, [base], method="paper" if "b" in source else "matched")
    ids = dndx.open_pairs(store).get_index("pair")
    assert type(dndx.open_pairs(store).xindexes["pair"]) is xr.indexes.PandasIndex
    assert ids.is_unique
    assert ids[-1] == "Alpha / yard / 003200 / x"
    assert set(ids) < set(dndx.open_captures(store).get_index("capture"))
    assert {pair.pair.item() for pair in dndx.iter_pairs(store)} == set(ids)
    (paper,) = dndx.open_pairs(store, method="paper").get_index("pair")
    assert dndx.open_pairs(store).sel(pair=paper).method == "paper"


def test_xarray_is_left_as_it_was(filled):
    program = """
import sys, xarray as xr
classes = [c for kind in (xr.Dataset, xr.DataArray, xr.DataTree, xr.Variable, xr.Coordinates)
           for c in kind.__mro__]
before = [dict(vars(c)) for c in classes]
import dndx
for name in dndx.__all__:
    getattr(dndx, name)
dndx.open_pairs(sys.argv[1]).sel(scene="yard", iso=800)
for c, old in zip(classes, before):
    print(*(f"{c.__name__}.{k}" for k, v in vars(c).items() if callable(v) and old.get(k) is not v))
"""
    changed = subprocess.check_output([sys.executable, "-c", program, filled.path], text=True)
    assert changed.split() == []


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


def test_a_table_has_a_row_for_each_pair_with_every_label(filled, pairs):
    table = dndx.open_table(filled.path)
    assert dict(table.sizes) == {"pair": 5}
    assert list(table.xindexes) == ["pair"]
    frame = table.to_dataframe()
    for name, variable in pairs.variables.items():
        if variable.dims == ("pair",):
            np.testing.assert_array_equal(frame.reset_index()[name], variable.values)
    assert frame.references.tolist() == [1, 1, 1, 2, 2]
    np.testing.assert_allclose(frame.valid_fraction, pairs.valid.mean(["channel", "y", "x"]))
    assert all("long_name" in variable.attrs for variable in table.values())
    best = table.query(pair="truth_psnr > 52").pair.values
    assert pairs.sel(pair=best).scene.values.tolist() == ["yard", "yard"]
    assert dndx.open_table(filled.path, iso=3200).truth_psnr.values.tolist() == [51, 54]


def test_a_table_spans_cameras_of_any_size(store):
    for camera, cfa, size in [("A", "RGGB", (8, 12)), ("B", "mono", (5, 7))]:
        noisy, base = (
            add_capture(store, n, camera=camera, scene=camera, cfa=cfa, size=size)[0] for n in "nb"
        )
        add_pair(store, noisy, [base], seed=len(cfa) + size[0])
    table = dndx.open_table(store)
    assert table["shape"].values.tolist() == ["4x8x12", "1x5x7"]
    assert table.truth_psnr.groupby("camera").mean().values.tolist() == [62, 59]


@pytest.mark.parametrize("kind", [xr.Dataset, xr.DataArray])
@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (lambda p: p.sel(pair=p.scene != "yard"), [50, 51, 52]),
        (lambda p: p.sel(scene=p.scene != "hall").sel(iso=800), [52, 53]),
        (lambda p: p.drop_sel(pair=p.sel(iso=800).pair.values), [51, 54]),
        (lambda p: p.drop_indexes(LABELS).query(pair="iso > 1000 and scene != 'hall'"), [54]),
        (lambda p: p.drop_indexes(LABELS).swap_dims(pair="name").sel(name="iso3200"), [51, 54]),
        (
            lambda p: p.drop_indexes(LABELS).assign_coords(iso=("pair", range(5)))[{"pair": [1]}],
            [51],
        ),
        (lambda p: p.assign_coords(gain=p.iso / 800).sortby("gain").sel(scene="yard"), [53, 54]),
    ],
)
def test_the_ways_to_drop_query_and_relabel(psnr, kind, step, expected):
    result = step(psnr if kind is xr.DataArray else psnr.to_dataset())
    assert (result if kind is xr.DataArray else result.truth_psnr).values.tolist() == expected
