"""Truths beside the main one: dndx's own under other settings, and a user's."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import dndx
from dndx.cli.app import main
from dndx.errors import UsageError
from dndx.schema import KINDS
from dndx.store.store import Store
from tests.pipeline.test_equals_fresh import SENSOR, blur
from tests.pipeline.test_outdated import MASK, draw_mask, write_catalog, write_shoot

SMALL = {"spaces": ["raw"], "crops": 2, "crop_size": 16, "version": "1"}


def own_truth(store, **filters):
    """A little too bright, with a gap, and not valid in the last rows."""
    truth = 1.002 * dndx.open_pairs(store, **filters).ground_truth
    truth = truth.where((truth.y != 30) | (truth.x > 3))
    return xr.Dataset({"ground_truth": truth, "valid": truth.y < 60})


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two scenes less their darks, with two radii and a user's truth. All have scores."""
    folder = tmp_path_factory.mktemp("made") / "shoot"
    write_shoot(folder)
    store = folder / "s.zarr"
    dndx.run(folder / "catalog.csv", store, **SENSOR, method="paper")
    for radius in (4, 20):
        dndx.make_ground_truth(store, settings={"radius": radius}, variant=f"r{radius}")
    dndx.save_truth(store, own_truth(store))
    for method in (None, "r4", "r20", "mine"):
        dndx.benchmark(store, {"blur": blur}, method=method, **SMALL)
    return folder, shutil.copytree(folder, folder.with_name("untouched"))


@pytest.fixture
def store(made):
    """At the same place each time, since a store knows its source by its path."""
    folder, untouched = made
    shutil.rmtree(folder)
    return shutil.copytree(untouched, folder) / "s.zarr"


def paths(store, kinds=KINDS):
    return {r.path for kind in kinds for r in Store.open(store).scan(kind).results}


def variants(store):
    return sorted((each["method"], each["scene"]) for each in dndx.info(store)["variants"])


def command(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def test_two_radii_stand_beside_the_main_truth(store, no_compute):
    with no_compute():
        usual, narrow = dndx.open_pairs(store), dndx.open_pairs(store, method="r4")
        both = dndx.open_pairs(store, method=["r4", "r20"])
    assert set(usual.method.values) == {"paper"}
    assert set(usual.settings.values) == {""}
    assert list(narrow.pair.values) == list(usual.pair.values)
    assert sorted(both.settings.values) == ["radius=20"] * 2 + ["radius=4"] * 2
    assert len(set(both.pair.values)) == 4
    # A narrow filter takes up more of the noise, and so comes nearer to the noisy frame.
    table = dndx.open_table(store, scene="a", method=["paper", "r20", "r4"])
    variance = dict(zip(table.method.values, table.residual_variance.values, strict=True))
    assert variance["r4"] < 0.995 * min(variance["r20"], variance["paper"])


def test_a_variant_is_what_those_settings_make_as_the_main_truth(store):
    assert len(dndx.make_ground_truth(store, settings={"radius": 4}).made) == 2
    narrow = dndx.open_pairs(store, method="r4").ground_truth.values
    np.testing.assert_array_equal(dndx.open_pairs(store).ground_truth, narrow)
    assert not dndx.run(store.parent / "catalog.csv", store).made
    assert set(dndx.open_table(store).settings.values) == {"radius=4"}
    back = dndx.make_ground_truth(store, settings={"radius": "default"})
    assert set(back.redone.values()) == {"the settings changed"}
    assert set(dndx.open_table(store).settings.values) == {""}


def test_each_truth_has_its_own_scores_on_the_same_crops(store):
    cell = {"denoiser": "blur", "applied_on": "raw", "evaluated_on": "raw"}
    usual = dndx.open_scores(store).sel(cell)
    assert set(usual.method.values) == {"paper"}
    for method in ("r4", "r20", "mine"):
        scores, crops = (f(store, method=method) for f in (dndx.open_scores, dndx.open_crops))
        assert list(scores.crop.values) == list(usual.crop.values)
        assert 0 < abs(scores.sel(cell).psnr.values - usual.psnr.values).max() < 1
        stored = scores.sel(cell | {"denoiser": "noisy"}).psnr
        error = ((crops.noisy - crops.ground_truth) ** 2).where(crops.valid)
        by_hand = -10 * np.log10(error.mean(["channel", "y", "x"]))
        np.testing.assert_allclose(stored, by_hand, atol=1e-3)
    with pytest.raises(UsageError, match="count twice"):
        dndx.benchmark(store, {"blur": blur}, method=["r4", "r20"], **SMALL)


def test_a_rerun_keeps_every_truth_and_score(store):
    before = paths(store)
    dndx.run(store.parent / "catalog.csv", store)
    assert len(dndx.make_ground_truth(store, variant="r4").kept) == 2
    assert len(dndx.save_truth(store, own_truth(store)).kept) == 2
    assert paths(store) == before
    assert len(list((store / "variants").glob("*-*"))) == 6
    assert not dndx.verify(store).damaged
    assert not dndx.info(store)["warnings"]


def test_a_mask_outdates_every_truth_of_its_frame(store):
    given = dndx.open_pairs(store, method="mine").ground_truth.values
    draw_mask(store)
    outdated = {(v["scene"], v["outdated"]) for v in dndx.info(store)["variants"]}
    assert outdated == {("a", "the mask changed"), ("b", None)}
    for method in ("r4", "mine"):
        with pytest.raises(dndx.DndxError, match="out of date"):
            dndx.benchmark(store, {"blur": blur}, method=method, **SMALL)
    assert not dndx.make_ground_truth(store).failures
    assert not dndx.info(store)["warnings"]
    for method in ("r4", "mine"):
        assert not dndx.open_pairs(store, method=method, scene="a").valid.values[..., MASK].any()
        assert set(dndx.open_scores(store, method=method).scene.values) == {"b"}
    mine = dndx.open_pairs(store, method="mine")
    np.testing.assert_array_equal(mine.ground_truth, given)
    assert not mine.valid.values[..., 30, :4].any()
    assert not mine.valid.values[..., 60:, :].any()


def test_a_saved_truth_is_stored_as_it_is_and_judged_as_by_assess(store):
    given, saved = own_truth(store).compute(), dndx.open_pairs(store, method="mine").compute()
    is_gap = given.ground_truth.isnull().values
    np.testing.assert_array_equal(
        saved.ground_truth.values[~is_gap], given.ground_truth.values[~is_gap]
    )
    assert np.isfinite(saved.ground_truth).all()
    # The store also knows the hot pixels of the dark frames.
    pairs, known = dndx.open_pairs(store), dndx.open_pairs(store).valid.values | saved.valid.values
    assert 0.9 < known.mean() < 1
    pairs["noisy"] = pairs.noisy.where(known)
    judged = dndx.assess(given.ground_truth.where(given.valid), pairs).compute()
    np.testing.assert_array_equal(saved.valid, judged.valid)
    np.testing.assert_allclose(saved.truth_psnr, judged.truth_psnr, atol=0.01)
    assert list(saved.verdict.values) == list(judged.verdict.values)


def test_a_truth_from_the_frames_alone_can_be_saved_straight_after_ingest(store, tmp_path):
    dndx.ingest(store.parent / "catalog.csv", fresh := tmp_path / "fresh", **SENSOR)
    pairs = dndx.open_pairs(fresh, truth=False)
    truth = dndx.ground_truth(pairs.reference, pairs.noisy, method="paper")
    assert len(dndx.save_truth(fresh, truth).made) == 2
    dndx.make_ground_truth(fresh, method="paper")
    mine = dndx.open_pairs(fresh, method="mine")
    np.testing.assert_array_equal(mine.ground_truth, truth.ground_truth)
    np.testing.assert_array_equal(
        mine.noisy, pairs.noisy
    )  # as shot, like the frames it was made of
    assert not dndx.open_pairs(fresh).as_shot.any()


def test_a_wrong_truth_is_called_poor_and_replaces_only_its_own(store):
    wrong = 1.3 * dndx.open_pairs(store, method="mine").ground_truth.sel(scene="a")
    (made,) = dndx.save_truth(store, wrong.to_dataset()).made
    assert made.summary.verdict == "poor"
    assert len(variants(store)) == 6
    assert set(dndx.open_scores(store, method="mine").scene.values) == {"b"}


def test_a_saved_truth_outlives_a_new_method_and_a_new_name(store):
    given = dndx.open_pairs(store, method="mine")[["ground_truth", "noisy"]].compute()
    write_catalog(store.parent, scenes={"b": "c"})
    dndx.run(store.parent / "catalog.csv", store, subtract_darks=False, prune=True)
    mine = dndx.open_pairs(store, method="mine")
    assert list(mine.scene.values) == ["a", "c"]
    for name, values in given.items():  # its frame is still less the darks that it was made for
        np.testing.assert_array_equal(mine[name], values)
    assert dndx.open_pairs(store, method="r4").as_shot.all()
    assert not dndx.info(store)["warnings"]
    assert not dndx.verify(store).damaged
    assert len(paths(store, ["variants"])) == 6


def test_variants_go_with_their_frames(store):
    write_catalog(store.parent, without="b")
    dndx.ingest(store.parent / "catalog.csv", store, prune=True)
    assert variants(store) == [("mine", "a"), ("r20", "a"), ("r4", "a")]
    assert len(paths(store, ["variants"])) == 3
    assert len(paths(store, ["crops"])) == 4
    assert len(dndx.remove(store, scene="a").variants) == 3
    assert not paths(store, ["variants", "crops", "scores"])


def test_removing_a_variant_leaves_the_frames_and_it_stays_away(store):
    frames = paths(store, ["captures", "pairs"])
    with pytest.raises(UsageError, match="by itself"):
        dndx.remove(store, method=["r4", "paper"])
    assert command("remove", store, "--method", "r4", "--method", "mine", "-y").exit_code == 0
    dndx.make_ground_truth(store)
    assert variants(store) == [("r20", "a"), ("r20", "b")]
    assert paths(store, ["captures", "pairs"]) == frames
    assert len(paths(store, ["crops"])) == 4


def test_damaged_variants_are_named_and_made_again(store):
    for name in ("r4", "mine"):
        next((store / "variants").glob(f"{name}_a*/ground_truth/c*")).unlink()
    damaged = {each.label: each for each in dndx.verify(store).damaged}
    assert damaged.keys() == {"r4, a/short", "mine, a/short"}
    assert "save_truth" in damaged["mine, a/short"].note
    dndx.make_ground_truth(store)
    assert [each.label for each in dndx.verify(store).damaged] == ["mine, a/short"]
    dndx.save_truth(store, own_truth(store))
    assert not dndx.verify(store).damaged


def test_no_variant_is_published(store, tmp_path):
    card = tmp_path / "card.yaml"
    card.write_text("{title: T, authors: [A], license: CC0-1.0, version: '1'}")
    with pytest.raises(UsageError, match="not the main truth"):
        dndx.publish(store, tmp_path / "out", card=card, method="mine")
    dndx.publish(store, tmp_path / "out", card=card)
    assert len(list((tmp_path / "out").rglob("ground_truth"))) == 2
    assert not list((tmp_path / "out").rglob("variants"))


def test_the_commands_set_and_choose(store, tmp_path):
    call = "ground-truth", store, "--workers", 0, "--variant", "still", "--json"
    made = json.loads(command(*call, "--set", "motion=none", "--set", "tobit_cut=5").stdout)
    assert made["pairs"][0]["settings"] == {"motion": "none", "tobit_cut": 5}
    assert {(pair["method"], pair["shift_x"]) for pair in made["pairs"]} == {("still", 0)}
    assert "r20 radius=20" in command("info", store).stdout
    for wrong in ("radius", "radius=wide", "size=3", "mask_sensitivity=2"):
        assert command(*call, "--set", wrong).exit_code == 2
    assert json.loads(command(*call).stdout)["pairs_kept"] == 2
    page = tmp_path / "report.html"
    result = command("report", store, "-o", page, "--method", "r4", "--pictures", 0, "--workers", 0)
    assert result.exit_code == 0
    assert "r4" in page.read_text()
    assert "blur" in page.read_text()


def test_wrong_names_and_datasets_are_refused(store):
    given, before = own_truth(store), paths(store)
    for name in ("paper", "given", "", " x", 3, "mine"):
        with pytest.raises(UsageError, match="name"):
            dndx.make_ground_truth(store, variant=name)
    for dataset, name, message in [
        (given, "r4", "dndx made"),
        (given, "matched", "main truth"),
        (given.ground_truth, "x", "Give a dataset"),
        (given.isel(y=slice(32)), "x", "whole frame"),
        (given.isel(y=slice(None, None, -1)), "x", "flipped"),
        (given.isel(pair=[0, 0]), "x", "several truths"),
        (given.assign(valid=given.valid * 1.0), "x", "booleans"),
        (xr.Dataset({"ground_truth": given.ground_truth.variable}), "x", "labels"),
    ]:
        with pytest.raises(UsageError, match=message):
            dndx.save_truth(store, dataset, method=name)
    assert paths(store) == before
