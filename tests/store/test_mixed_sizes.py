"""A store whose frames cannot be one array is walked pair by pair, or as a tree."""

import numpy as np
import pytest

import dndx
from dndx.errors import DndxError
from tests.store.made_up import add_capture, add_pair

FRAMES = {
    ("Alpha", "yard", "a"): {"size": (8, 12)},
    ("Alpha", "yard", "y"): {"size": (6, 6)},
    ("Mono", "..", "noisy"): {"size": (5, 7), "cfa": "mono"},
    ("Trans", "café/桌", "scene"): {"size": (3, 2), "cfa": "xtrans"},
}


@pytest.fixture
def truths(store):
    truths = {}
    for seed, ((camera, scene, name), options) in enumerate(FRAMES.items()):
        options = options | {"camera": camera, "scene": scene}
        base, _ = add_capture(store, f"base{seed}", **options)
        noisy, _ = add_capture(store, name, iso=800, seed=1, **options)
        truths[camera, scene, name] = add_pair(store, noisy, [base], seed=seed)[0]
    return truths


def labels(pair):
    return tuple(pair[name].item() for name in ("camera", "scene", "name"))


def test_pair_by_pair(store, truths, no_compute):
    with no_compute():
        pairs = list(dndx.iter_pairs(store))
    assert [labels(pair) for pair in pairs] == list(FRAMES)
    for pair in pairs:
        np.testing.assert_array_equal(pair.ground_truth, truths[labels(pair)])
    assert pairs[2].identical(dndx.open_pairs(store, camera="Mono").isel(pair=0))
    assert len(list(dndx.iter_pairs(store, camera="Alpha"))) == 2
    with pytest.raises(DndxError, match="camera='Beta'"):
        dndx.iter_pairs(store, camera="Beta")


def test_as_a_tree(store, truths):
    tree = dndx.open_tree(store)
    assert len(tree.leaves) == len(FRAMES)
    np.testing.assert_array_equal(tree["Alpha/yard/y"].ground_truth, truths["Alpha", "yard", "y"])
    means = tree.mean(["channel", "y", "x"]).compute()
    for leaf in means.leaves:
        assert leaf.ground_truth == pytest.approx(truths[labels(leaf.dataset)].mean())
    assert "Trans/café%2F桌/scene" in {leaf.path[1:] for leaf in tree.leaves}


def test_the_error_of_one_array_names_the_way(store, truths):
    with pytest.raises(DndxError, match="pad=True"):
        dndx.open_pairs(store)


def test_padded_into_one_array(store, truths, no_compute):
    with no_compute():
        padded = dndx.open_pairs(store, pad=True, chunks=4)
        means = padded.ground_truth.groupby("camera").mean(...)
        captures = dndx.open_captures(store, pad=True)
    assert padded.noisy.shape == (4, 39, 8, 12)  # Bayer and X-Trans both have a G1 and a G2
    for n, pair in enumerate(dndx.iter_pairs(store)):
        own = padded.isel(pair=n).compute()
        sides = {dim: slice(pair.sizes[dim]) for dim in "yx"}
        inside = own.sel(channel=pair.channel).isel(sides)
        for name in ("noisy", "reference", "ground_truth", "flags", "valid", "alpha1", "clip_low"):
            np.testing.assert_array_equal(inside[name], pair[name])
        assert (own.noisy.count(), own.valid.sum()) == (pair.noisy.size, pair.valid.sum())
        np.testing.assert_array_equal(captures.intensity.sel(capture=own.pair.item()), own.noisy)
    assert float(means.sel(camera="Mono")) == pytest.approx(truths["Mono", "..", "noisy"].mean())


def test_the_table_shows_every_label(store, truths):
    frame = dndx.open_table(store).to_dataframe()
    assert list(zip(frame.camera, frame.scene, frame["name"], strict=True)) == list(FRAMES)
    assert frame.groupby("camera").iso.count().to_dict() == {"Alpha": 2, "Mono": 1, "Trans": 1}
