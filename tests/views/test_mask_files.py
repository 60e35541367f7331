import json
import shutil

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

import dndx
from dndx.cli.app import main
from dndx.kernels.flags import MOVED
from dndx.store.masks import read_mask, write_mask
from dndx.store.pairs import read_pairs
from dndx.store.store import Store
from tests.views import known


@pytest.mark.parametrize("cfa", ["RGGB", "xtrans", "mono", "GM/CY/MG/CY"])
def test_masks_come_back_as_they_went(store, tmp_path, cfa):
    noisy = known.add_pair(store, size=(48, 72), cfa=cfa)
    mask = np.random.default_rng(0).random(noisy.shape[1:]) > 0.7
    write_mask(store, noisy, mask)
    (path,) = dndx.export_masks(store, tmp_path / "masks")
    assert path == tmp_path / "masks/Alpha/yard/noisy.png"
    with Image.open(path) as image:
        assert (noisy.colour_filter.split(np.asarray(image)) == mask).all()
    assert dndx.import_masks(store, tmp_path / "masks").changed == []
    write_mask(store, noisy, ~mask)
    assert dndx.import_masks(store, tmp_path / "masks").changed == ["yard/noisy"]
    np.testing.assert_array_equal(read_mask(store, noisy), mask)


@pytest.mark.parametrize(
    ("background", "ink", "dtype"),
    [
        (0, 1, np.uint8),
        (300, 65535, np.uint16),
        ((10, 10, 10), (255, 0, 0), np.uint8),
        ((255, 255, 255, 0), (255, 255, 255, 255), np.uint8),
    ],
)
def test_one_painted_sensor_pixel_masks_its_period(store, tmp_path, background, ink, dtype):
    noisy = known.add_pair(store, size=(48, 72))
    painted = np.full((49, 72, *np.shape(ink)), background, dtype)  # with an incomplete period
    painted[11, 20] = ink
    Image.fromarray(painted).save(tmp_path / "mine.png")
    dndx.import_masks(store, tmp_path / "mine.png")
    assert np.argwhere(read_mask(store, noisy)).tolist() == [[5, 10]]


def test_names_cannot_leave_the_folder_or_collide(store, tmp_path):
    for scene in ("..", "../x", "..%2Fx"):
        known.add_pair(store, size=(8, 8), camera="..", scene=scene)
    paths = dndx.export_masks(store, tmp_path / "masks")
    assert len({path.resolve() for path in paths}) == 3
    assert all(path.resolve().parents[2] == tmp_path / "masks" for path in paths)


def test_an_export_replaces_its_own_files_but_not_painted_ones(store, tmp_path):
    noisy = known.add_pair(store, size=(8, 8))
    (path,) = dndx.export_masks(store, tmp_path / "mask.png")
    write_mask(store, noisy, np.eye(4, dtype=bool))
    dndx.export_masks(store, path)
    Image.new("L", (8, 8), 255).save(path)
    painted = path.read_bytes()
    with pytest.raises(dndx.DndxError, match="left as it is"):
        dndx.export_masks(store, path)
    assert path.read_bytes() == painted


def test_bad_files_are_named_and_the_rest_are_imported(store, tmp_path):
    frames = [known.add_pair(store, size=(8, 12), scene=scene) for scene in "abc"]
    good, turned, broken = dndx.export_masks(store, tmp_path / "masks")
    Image.new("L", (6, 4), 255).save(good)
    Image.new("L", (8, 12), 255).save(turned)
    broken.write_bytes(broken.read_bytes()[:40])
    shutil.copy(good, good.with_name("typo.png"))
    result = CliRunner().invoke(
        main, ["mask", str(store), "--import", tmp_path / "masks", "--json"]
    )
    assert result.exit_code == 1
    assert json.loads(result.stdout)["changed"] == ["a/noisy"]
    for reason in ("typo.png is named after no pair", "has 8 x 12 pixels", "cannot be read"):
        assert reason in result.stderr
    assert [read_mask(store, frame).mean() for frame in frames] == [1, 0, 0]
    result = CliRunner().invoke(main, ["mask", str(store), "--import", good])
    assert result.exit_code == 2
    assert "Choose one with --scene" in result.stderr


def test_the_next_run_redoes_only_the_masked_pair(shoot, tmp_path):
    store = shutil.copytree(shoot / "shoot.zarr", tmp_path / "shoot.zarr")
    chosen = {"scene": "photograph-2", "iso": 800}
    painted = np.zeros((256, 384), bool)
    painted[40:80, 100:200] = True
    Image.fromarray(painted).save(tmp_path / "mask.png")
    changed = dndx.import_masks(store, tmp_path / "mask.png", **chosen).changed
    assert [pair.label for pair in dndx.run(shoot / "shoot", store).made] == changed
    assert len(changed) == 1
    assert not dndx.open_pairs(store, **chosen).valid[..., 20:40, 50:100].any()


def test_a_lift_clears_moved_alone_outlives_an_import_and_can_be_taken_back(demo_folder, tmp_path):
    path = shutil.copytree(demo_folder / "shoot.zarr", tmp_path / "store.zarr")
    store = Store.open(path)
    (noisy,) = (pair.noisy for pair in read_pairs(store) if pair.noisy.scene == "passer-by")

    def flags():
        return dndx.open_pairs(path, scene="passer-by").flags.values[0]

    before = flags()
    moved = (before & MOVED).any(axis=0)
    lifted = np.zeros_like(moved)
    lifted[: int(np.median(np.nonzero(moved)[0]))] = True
    assert 0 < (moved & lifted).sum() < moved.sum()
    write_mask(store, noisy, np.zeros_like(lifted), lifted)
    assert [pair.noisy for pair in dndx.make_ground_truth(path).made] == [noisy]
    after = flags()
    assert not (after & MOVED)[:, lifted].any()
    assert (after & MOVED)[(before & MOVED > 0) & ~lifted].all()
    assert np.mean((after & ~np.uint8(MOVED)) != (before & ~np.uint8(MOVED))) < 0.005
    assert not dndx.verify(path).damaged

    (file,) = dndx.export_masks(path, tmp_path / "masks", scene="passer-by")
    with Image.open(file) as image:
        image.paste(1, (0, 0, 2, 2))
        image.save(file)
    assert dndx.import_masks(path, tmp_path / "masks").changed == [noisy.label]
    assert np.argwhere(read_mask(store, noisy, "lifted") != lifted).tolist() == [[0, 0]]
    write_mask(store, noisy, *np.zeros((2, *lifted.shape), bool))
    dndx.make_ground_truth(path)
    np.testing.assert_array_equal(flags(), before)
