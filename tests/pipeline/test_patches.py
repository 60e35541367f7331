import multiprocessing
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dndx
from dndx.errors import DndxError, UsageError
from dndx.kernels import flags
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.flips import flips
from dndx.records.captures import Details
from dndx.store.masks import write_mask
from dndx.store.pairs import read_pairs
from dndx.store.store import Store
from tests.evaluation.known_pairs import add_pair
from tests.released import record


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Frames of three sizes. The left half of the first moved, and its top is saturated."""
    path = tmp_path_factory.mktemp("patches") / "store"
    opened, invalid = Store.open(path, create=True), np.zeros((4, 160, 200), np.uint8)
    invalid[:, :, :100], invalid[1, :60, 100:] = flags.MOVED, flags.DEFECT
    add_pair(opened, "attic", shape=(320, 400), flags=invalid)
    add_pair(opened, "barn", shape=(96, 144), seed=1, cfa="BGGR")
    add_pair(opened, "cellar", shape=(128, 128), seed=2, ratio=100)
    add_pair(opened, "cellar", shape=(128, 128), seed=3, ratio=100, name="second", camera="Beta")
    return path


def place_of(patch, frame):
    """Where (channel, y, x) lies in the frame, if anywhere."""
    side = patch.shape[-1]
    for top, left in np.argwhere(frame[0] == patch[0, 0, 0]):
        if np.array_equal(frame[:, top : top + side, left : left + side], patch):
            return top, left
    return None


def assert_same(first, second):
    assert first.keys() == second.keys()
    for name in first:
        np.testing.assert_array_equal(first[name], second[name])


def test_an_item_is_a_window_of_a_pair_clear_of_what_is_invalid(store):
    patches = dndx.Patches(store, size=64, count=60, scene="attic", bayer="native")
    pair, places = dndx.open_pairs(store, scene="attic").isel(pair=0).compute(), []
    for item in patches:
        assert list(item) == ["noisy", "ground_truth", "valid", "beta1", "beta2"]
        top, left = place_of(item["noisy"], pair.noisy.values)
        window = pair.isel(y=slice(top, top + 32), x=slice(left, left + 32))
        for name, values in item.items():
            assert values.dtype == (bool if name == "valid" else np.float32)
            np.testing.assert_array_equal(values, window[name].astype(values.dtype))
        places.append((top, left))
    tops, lefts = np.transpose(places)
    assert len(set(places)) > 55
    assert 57 <= tops.min() < 70 < 120 < tops.max()
    assert 100 <= lefts.min() < 110 < 160 < lefts.max()
    assert set(lefts % 2) == {0, 1}


def test_items_depend_on_seed_and_index_alone_over_mixed_sizes(store):
    patches, longer, other = (
        dndx.Patches(store, 64, count=count, seed=seed)
        for count, seed in ((40, 0), (99, 0), (40, 1))
    )
    assert_same(patches[-1], longer[np.int64(39)])
    assert not np.array_equal(patches[3]["noisy"], other[3]["noisy"])
    assert {item["noisy"].shape for item in longer} == {(4, 32, 32)}
    assert len({float(item["beta1"][0]) for item in longer}) == 4
    assert len(dndx.Patches(store, 64, scene="cellar")) == 8


@pytest.mark.parametrize("cfa", ["RGGB", "GBRG", "xtrans", "quad", "mono", "GM/CY/MG/CY"])
def test_a_flip_is_a_mirrored_mosaic_with_every_colour_in_its_place(cfa):
    cfa = ColourFilter.parse(cfa)
    rows, columns = np.indices(np.multiply(cfa.period, 5))
    colours = np.tile([list(row) for row in cfa.rows], (5, 5))
    assert len(flips(cfa)) == 4
    for flip in flips(cfa):
        y, x, colour = (cfa.merge(flip.apply(cfa.split(m))) for m in (rows, columns, colours))
        assert (colour == colours[: len(y), : y.shape[1]]).all()
        steps = np.diff(y, axis=0), np.diff(x, axis=1), np.diff(y, axis=1), np.diff(x, axis=0)
        assert [np.unique(step).item() for step in steps] == [*flip.directions, 0, 0]


def test_flipped_items_keep_noisy_and_truth_together(store):
    cfa, found = ColourFilter.parse("BGGR"), set()
    pair = dndx.open_pairs(store, scene="barn").isel(pair=0).compute()
    mosaics = np.stack([cfa.merge(pair[name].values) for name in ("ground_truth", "noisy")])
    for item in dndx.Patches(store, 32, count=24, flips=True, scene="barn", bayer="native"):
        patch = np.stack([cfa.merge(item[name]) for name in ("ground_truth", "noisy")])
        ways = [(dy, dx) for dy in (1, -1) for dx in (1, -1)]
        (way,) = (w for w in ways if place_of(patch[:, :: w[0], :: w[1]], mosaics))
        found.add(way)
    assert len(found) == 4


@pytest.mark.parametrize(("scene", "cfa"), [("attic", "GRBG"), ("barn", "BGGR")])
def test_items_are_mosaics_of_an_rggb_sensor(store, scene, cfa):
    (item,) = dndx.Patches(store, 32, count=1, scene=scene)
    (native,) = dndx.Patches(store, 32, count=1, scene=scene, bayer="native")
    axes = {"GRBG": 1, "BGGR": (0, 1)}[cfa]
    for name in ("noisy", "ground_truth"):
        mosaic = np.flip(ColourFilter.parse(cfa).merge(native[name]), axes)
        np.testing.assert_array_equal(ColourFilter.parse("RGGB").merge(item[name]), mosaic)


def test_the_test_split_is_left_out_unless_it_is_asked_for(tmp_path):
    for seed, split in enumerate(["train", "test"]):
        add_pair(Store.open(tmp_path, create=True), split, seed=seed, details=Details(split=split))
    assert list(dndx.Patches(tmp_path, 32).scenes) == ["train"]
    assert list(dndx.Patches(tmp_path, 32, split="test").scenes) == ["test"]


def test_a_split_shares_no_scene(store):
    patches = dndx.Patches(store, 32, count=50)
    training, held_out = patches.split(0.3)
    assert sorted(training.scenes + held_out.scenes) == ["attic", "barn", "cellar"]
    assert (len(held_out.scenes), len(training) + len(held_out)) == (1, 50)
    bright, dark = patches.split("cellar")
    assert max(item["beta1"][0] for item in dark) < 1e-3 < min(item["beta1"][0] for item in bright)
    for wrong in ("roof", patches.scenes, 1.5):
        with pytest.raises(UsageError, match="does not divide"):
            patches.split(wrong)


@pytest.mark.parametrize("noise", [None, "synthetic", (1e-5, 4e-8)])
def test_real_and_synthetic_noise_are_as_strong_as_the_items_say(store, noise):
    options = {"size": 128, "count": 2, "name": "second", "amplify": True, "bayer": "native"}
    item, next_item = dndx.Patches(store, noise=noise, **options)
    truth = 100 * dndx.open_pairs(store, name="second").ground_truth[0].values
    np.testing.assert_allclose(item["ground_truth"], truth, rtol=1e-6)
    variance = item["beta1"][:, None, None] * truth + item["beta2"][:, None, None]
    assert np.mean((item["noisy"] - truth) ** 2 / variance) == pytest.approx(1, abs=0.06)
    assert np.array_equal(item["noisy"], next_item["noisy"]) == (noise is None)
    assert item["beta1"][0] == pytest.approx(1e-3 if isinstance(noise, tuple) else 8e-3)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_read_after_the_parent_has(store, method):
    dndx.open_pairs(store, scene="barn").noisy.mean().compute()
    patches = dndx.Patches(store, 32, count=4, flips=True)
    expected = list(patches)
    with multiprocessing.get_context(method).Pool(1) as pool:
        items = pool.map_async(patches.__getitem__, range(4)).get(300)
    for found, item in zip(items, expected, strict=True):
        assert_same(found, item)


def test_a_truth_that_is_out_of_date_is_refused(tmp_path):
    opened = Store.open(tmp_path, create=True)
    add_pair(opened)
    (pair,) = read_pairs(opened)
    write_mask(opened, pair.noisy, np.eye(*pair.noisy.shape[1:], dtype=bool))
    with pytest.raises(DndxError, match=r"out of date.*mask"):
        dndx.Patches(opened, 32)


def test_torch_is_not_imported(store):
    code = f"import sys, dndx; dndx.Patches({str(store)!r}, 32)[0]; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_pairs_without_room_are_named(store, caplog):
    assert dndx.Patches(store, 128).scenes == ["attic", "cellar"]
    assert "fits on valid truth in barn/shot" in caplog.text
    with pytest.raises(DndxError, match="Give a smaller size"):
        dndx.Patches(store)
    with pytest.raises(UsageError, match="count is 0"):
        dndx.Patches(store, count=0)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("noise", ["calibrated", "darks"])
def test_the_cameras_own_read_noise_in_a_forked_worker(tmp_path, noise):
    store = record.unpack(Path(record.__file__).parent / "format1", tmp_path)
    patches = dndx.Patches(store, 32, count=12, noise=noise, scene="desk", iso=800)
    here = patches[0]
    with multiprocessing.get_context("fork").Pool(1) as pool:
        items = pool.map_async(patches.__getitem__, range(12)).get(300)
    assert_same(items[0], here)
    noisy, truth, valid, beta1, beta2 = (np.stack([item[n] for item in items]) for n in here)
    variance = beta1[..., None, None] * truth + beta2[..., None, None]
    assert np.mean((noisy - truth) ** 2 / variance, where=valid) == pytest.approx(1, abs=0.1)
