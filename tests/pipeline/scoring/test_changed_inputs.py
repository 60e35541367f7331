"""Nothing is scored or exported on a truth, or from an export, that the store has left behind."""

import json
import shutil

import numpy as np
import pytest
import yaml

import dndx
from dndx.errors import DndxError
from dndx.formats.dnd import read_folder, write_info
from dndx.store.captures import read_captures
from dndx.store.masks import write_mask
from dndx.store.store import Store
from tests.evaluation.known_pairs import blur

SMALL = {"crops": 2, "crop_size": 32}


@pytest.fixture(scope="module")
def hosted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosted")
    dndx.simulate(folder / "shoot", ["photograph"], isos=[3200], shape=(192, 288))
    assert not dndx.run(folder / "shoot", folder / "store").failures
    dndx.benchmark(folder / "store", blur, spaces="raw", **SMALL)
    dndx.export(folder / "store", folder / "dnd")
    dndx.bundle(folder / "dnd", folder / "sent", blur)
    return folder


@pytest.fixture
def lab(hosted, tmp_path):
    """A shoot, its scored store, the export `dnd`, and a bundle `sent`."""
    return shutil.copytree(hosted, tmp_path / "lab")


def mask_the_left_half(lab):
    store = Store.open(lab / "store")
    (noisy,) = [capture for capture in read_captures(store) if capture.iso == 3200]
    mask = np.zeros(noisy.shape[1:], bool)
    mask[:, :72] = True
    write_mask(store, noisy, mask)


def double_the_shot_noise(lab):
    file = lab / "camera.yaml"
    dndx.calibrate(lab / "store", export=file)
    camera = yaml.safe_load(file.read_text())
    camera["noise"][3200]["beta1"] = np.multiply(camera["noise"][3200]["beta1"], 2).tolist()
    file.write_text(yaml.safe_dump(camera))
    dndx.calibrate(lab / "store", camera_files=file)


def raise_the_black_level(lab):
    black = read_captures(Store.open(lab / "store"))[0].black_level[0]
    assert not dndx.run(lab / "shoot", lab / "store", black_level=black + 40).failures


@pytest.mark.parametrize("change", [mask_the_left_half, double_the_shot_noise])
def test_an_outdated_truth_is_refused_and_reported(lab, change):
    store = lab / "store"
    change(lab)
    for call in (
        lambda: dndx.benchmark(store, blur),
        lambda: dndx.export(store, lab / "dnd"),
        lambda: dndx.export(store, lab / "arrays", format="npy"),
        lambda: dndx.score(store, lab / "sent"),
        lambda: dndx.compare(store, "blur", "noisy"),
    ):
        with pytest.raises(DndxError, match="out of date"):
            call()
    page = dndx.report(store, lab / "page.html", pictures=0).path.read_text("utf-8")
    assert "This truth is out of date" in page


def test_after_a_mask_new_crops_avoid_it_and_a_bundle_still_scores(lab):
    mask_the_left_half(lab)
    dndx.make_ground_truth(lab / "store")
    result = dndx.benchmark(lab / "store", blur, spaces="raw")
    assert result.computed == 2
    assert result.scores.left.min() >= 2 * 72
    assert not dndx.score(lab / "store", lab / "sent").failures


@pytest.mark.parametrize(
    ("change", "words"), [(raise_the_black_level, "levels"), (double_the_shot_noise, "noise")]
)
def test_a_bundle_from_before_a_correction_is_refused(lab, change, words):
    store = lab / "store"
    change(lab)
    dndx.make_ground_truth(store)
    bare = shutil.copytree(lab / "sent", lab / "bare", ignore=shutil.ignore_patterns(".*"))
    for folder in (None, lab / "dnd"):
        with pytest.raises(DndxError, match=f"before a change to the {words}"):
            dndx.score(store, bare, folder=folder)
    dndx.export(store, lab / "dnd")
    with pytest.raises(DndxError, match=f"before a change to the {words}|other images or crops"):
        dndx.score(store, lab / "sent")
    dndx.bundle(lab / "dnd", lab / "sent", blur)
    sent, direct = dndx.score(store, lab / "sent"), dndx.benchmark(store, blur, spaces="raw")
    np.testing.assert_allclose(sent.scores.psnr[1, 0], direct.scores.psnr[1, 0])


def test_a_submission_to_an_export_without_input_keys_scores(lab):
    expected = dndx.score(lab / "store", lab / "sent").scores.psnr
    images = read_folder(lab / "dnd")
    for image in images:
        del image.origin["input_key"]
    write_info(images, lab / "dnd/info.mat")
    ledger = lab / "sent/.dndx.json"
    ledger.write_text(json.dumps(json.loads(ledger.read_text()) | {"export": None}))
    found = dndx.score(lab / "store", lab / "sent", folder=lab / "dnd").scores.psnr
    np.testing.assert_array_equal(found, expected)
