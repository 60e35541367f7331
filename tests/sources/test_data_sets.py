"""Public data sets, on files that look like theirs."""

import shutil

import numpy as np
import pytest
from scipy.io import savemat

import dndx
from dndx.sources.listing import list_source
from tests.sources.frames import colour_coded, dng, pairs_in, picture, shot, stored, write_mosaic

SIDD = {
    "0001_001_S6_00100_00060_3200_L": ("Samsung Galaxy S6 Edge", 100, "GRBG"),
    "0093_004_IP_01250_00250_3200_L": ("iPhone 7", 1250, "RGGB"),
    "0095_005_N6_00400_00200_3200_L": ("Motorola Nexus 6", 400, "BGGR"),
}


def assert_red_stays_red(store, **filters):
    means = dndx.open_captures(store, **filters).intensity.mean(("capture", "y", "x"))
    np.testing.assert_allclose(means, [0.1, 0.2, 0.2, 0.3], rtol=1e-5)


def test_dnd_takes_camera_and_layout_from_its_info(shared_data, tmp_path, caplog):
    images = {
        "0001": ("Huawei Nexus 6P", 6400, "GBRG"),
        "0011": ("Sony A7R", 400, "RGGB"),
        "0033": ("Sony RX100 IV", 8000, "GRBG"),
    }
    root = tmp_path / "dnd_2017"
    for number, (*_, cfa) in images.items():
        write_mosaic(root / f"images_raw/{number}.mat", "Inoisy", colour_coded(cfa, (40, 60)) / 1e4)
        write_mosaic(root / f"images_srgb/{number}.mat", "InoisySRGB", np.ones((40, 60, 3)))
    assert "info.mat is missing" in dndx.preview(root).failures[0].reason
    shutil.copy(shared_data / "dnd/info.mat", root)

    added = dndx.ingest(root, tmp_path / "store").added

    assert {c.scene: (c.camera, c.iso, c.cfa) for c in added} == images
    assert all(c.colour_matrix and c.shape == (4, 20, 30) for c in added)
    assert_red_stays_red(tmp_path / "store")
    assert not dndx.preview(root).pairing.warnings
    assert len(dndx.ingest(root, tmp_path / "store").kept) == 3


@pytest.mark.parametrize("has_tags", [True, False], ids=["medium", "small without tags"])
def test_sidd_pairs_each_frame_with_its_own_truth(request, tmp_path, has_tags):
    for folder, (*_, cfa) in SIDD.items():
        prefix = f"{tmp_path}/SIDD/Data/{folder}/{folder[:5] * has_tags}"
        for name in ("NOISY_RAW_010", "GT_RAW_010", "NOISY_RAW_011", "GT_RAW_011"):
            mosaic = colour_coded(cfa, (40, 60)) / 1e4
            mosaic[0, 0] += 1e-6 * ("NOISY" in name) * int(name[-2:])
            write_mosaic(tmp_path / f"{prefix}{name}.MAT", "x", mosaic)
        for number in ("010", "011") * has_tags:
            real = (
                request.getfixturevalue("shared_data") / f"sidd/{folder[:4]}_METADATA_RAW_010.MAT"
            )
            shutil.copy(real, f"{prefix}METADATA_RAW_{number}.MAT")

    assert not dndx.ingest(tmp_path / "SIDD", tmp_path / "store").failures

    captures = stored(tmp_path / "store").values()
    assert {c.scene: (c.camera, c.iso, c.cfa) for c in captures} == SIDD
    assert {bool(c.colour_matrix and c.white_balance) for c in captures} == {has_tags}
    assert_red_stays_red(tmp_path / "store")
    found = pairs_in(tmp_path / "SIDD")
    assert [truth for *_, truth in found] == [name.replace("NOISY", "GT") for _, name, _ in found]
    assert len(found) == 6


@pytest.mark.parametrize("folder", ["0095_005_N6_00400_00200_3200_L", "unpacked"])
def test_sidd_full_has_a_folder_for_each_kind_of_file(shared_data, tmp_path, folder):
    root = tmp_path / folder
    (root / "0095_METADATA_RAW").mkdir(parents=True)
    for n in (1, 2):
        for kind in ("NOISY", "GT"):
            mosaic = colour_coded("BGGR", (40, 60)) / 1e4
            mosaic[0, 0] += 1e-5 * n * len(kind)
            write_mosaic(root / f"0095_{kind}_RAW/0095_{kind}_RAW_00{n}.MAT", "x", mosaic)
        tags = root / f"0095_METADATA_RAW/0095_METADATA_RAW_00{n}.MAT"
        shutil.copy(shared_data / "sidd/0095_METADATA_RAW_010.MAT", tags)

    pairs = dndx.preview(tmp_path).pairing.pairs

    names = [(pair.noisy.name, pair.references[0].name) for pair in pairs]
    assert names == [(f"0095_NOISY_RAW_00{n}", f"0095_GT_RAW_00{n}") for n in (1, 2)]
    noisy = pairs[0].noisy
    assert (noisy.iso, noisy.cfa, "Nexus 6" in noisy.camera) == (400, "BGGR", True)
    assert noisy.colour_matrix


def test_sid_pairs_many_shorts_with_one_long(tmp_path, caplog):
    for name, time in [("long/10034_00_10s", 10), *((f"short/10034_0{n}_0.1s", 0.1) for n in "01")]:
        counts = np.random.default_rng(list(name.encode())).poisson(400 * time, (48, 64)) + 512
        dng(tmp_path / f"Sony/{name}.ARW", counts, iso=None, exposure_time=None, f_number=None)
    line = "./Sony/short/10034_00_0.1s.ARW ./Sony/long/10034_00_10s.ARW ISO200 F8\n"
    (tmp_path / "Sony_test_list.txt").write_text(line)

    pairs = dndx.preview(tmp_path / "Sony").pairing.pairs

    assert [(p.noisy.scene, p.noisy.iso) for p in pairs] == [("Sony_10034", 200)] * 2
    assert [p.nominal_gain for p in pairs] == pytest.approx([0.01] * 2)
    assert "flag scene Sony_10034 as misaligned" in caplog.text


def test_eld_takes_the_nearest_reference_by_tags_not_by_position(tmp_path):
    for n in range(1, 17):
        is_reference = n % 5 == 1
        iso = 100 if is_reference else 800 * 2 ** ((n - 2) // 5)
        dimming = 1 if is_reference else (1, 10, 100, 200)[(n - 2) % 5]
        path = tmp_path / f"NikonD850/scene-1/IMG_{n:04}.nef"
        shot(path, iso=iso, exposure_time=25 / iso / dimming)
    (tmp_path / "NikonD850/scene-1/IMG_0003.nef").unlink()
    found = {int(noisy[4:]): int(reference[4:]) for _, noisy, reference in pairs_in(tmp_path)}
    assert found == {2: 1, 4: 6, 5: 6, 7: 6, 8: 6, 9: 11, 10: 11, 12: 11, 13: 11, 14: 16, 15: 16}


@pytest.mark.parametrize(
    "form",
    ["Bayer_TEST_old_door_{gt}ISO{iso}_sha1={n}f.dng", "src/Bayer/TEST_old_door/{sub}{n}.arw"],
)
def test_rawnind_is_read_flat_or_sorted(tmp_path, form):
    for n, iso in enumerate([100, 100, 6400]):
        is_reference = iso == 100
        name = form.format(gt="GT_" * is_reference, sub="gt/" * is_reference, iso=iso, n=n)
        shot(tmp_path / name, iso=iso)
    (pair,) = dndx.preview(tmp_path).pairing.pairs
    assert (pair.noisy.scene, pair.noisy.iso, len(pair.references)) == ("TEST_old_door", 6400, 2)
    assert pair.noisy.details.split == "test"


def write_blocks(folder, truth, noisy):
    for kind, blocks in (("Gt", truth), ("Noisy", noisy)):
        name = f"Validation{kind}BlocksRaw"
        savemat(folder / f"{name}.mat", {name: blocks.astype("f4")}, do_compression=True)


def test_sidd_blocks_are_scored_whole_against_their_own_truth(tmp_path):
    truth = np.reshape([picture(n, (128, 128)) for n in range(4)], (1, 4, 128, 128))
    truth[0, 1] = truth[0, 0] / 2  # two blocks alike must not make strays of the others
    noisy = np.random.default_rng(0).normal(truth, np.sqrt(1e-3 * truth + 1e-5)).clip(0, 1)
    write_blocks(tmp_path, truth, noisy)

    assert not dndx.run(tmp_path, tmp_path / "s.zarr").failures
    dndx.benchmark(tmp_path / "s.zarr", {"same": lambda image, noise: image}, spaces="raw")

    assert dndx.open_pairs(tmp_path / "s.zarr").sizes["pair"] == 4
    pairs = dndx.open_pairs(tmp_path / "s.zarr").sel(scene="validation-01/block-03")
    np.testing.assert_allclose(pairs.ground_truth.squeeze()[0], truth[0, 2, ::2, ::2], atol=1e-6)
    scores = dndx.open_scores(tmp_path / "s.zarr").psnr.sel(
        denoiser="same", applied_on="raw", evaluated_on="raw"
    )
    expected = -10 * np.log10(np.square(noisy - truth).mean(axis=(2, 3)))
    assert float(scores.mean()) == pytest.approx(expected.mean(), abs=0.02)


def test_the_forty_images_of_sidd_have_their_phones(tmp_path):
    write_blocks(tmp_path, *np.ones((2, 40, 2, 8, 8)))
    entries = list_source(tmp_path / "ValidationNoisyBlocksRaw.mat").entries
    phones = {e.scene: tuple(e.overrides[n] for n in ("camera", "iso", "cfa")) for e in entries}
    assert (len(entries), len(phones)) == (160, 80)
    assert [phones[f"validation-{n}/block-02"] for n in (20, 21)] == list(SIDD.values())[1:]
