import shutil

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat

import dndx
from dndx.cluster.jobs import run_jobs
from dndx.errors import DndxError
from dndx.formats.mat import new_mat
from dndx.store.store import Store
from tests.evaluation.known_pairs import add_pair, blur

SMALL = {"crops": 2, "crop_size": 32}
METRICS = ["psnr", "ssim", "psnr_corrected"]


def shrink(noisy, nlf):
    """Its result depends on all that it is told."""
    smooth = blur(noisy, nlf)
    weight = nlf["sigma"] ** 2 / (nlf["sigma"] ** 2 + nlf["a"] * smooth + nlf["b"])
    return noisy + weight * (smooth - noisy)


@pytest.fixture(scope="module")
def hosted(two_scenes, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosted")
    shutil.copytree(two_scenes, folder / "store")
    dndx.export(folder / "store", folder / "dnd", truth=False, **SMALL)
    dndx.bundle(folder / "dnd", folder / "sent", blur)
    return folder


@pytest.fixture
def lab(hosted, tmp_path):
    """A store, its export `dnd`, and a sound bundle `sent`."""
    return shutil.copytree(hosted, tmp_path / "lab")


def edit(path, change):
    variables = {name: v for name, v in loadmat(path).items() if not name.startswith("__")}
    change(variables)
    savemat(path, variables)


def test_export_bundle_score_gives_the_numbers_of_benchmark(empty, tmp_path):
    specks = np.random.default_rng(0).choice(np.uint8([0] * 99 + [8]), (4, 48, 72))
    add_pair(empty, "a", flags=specks)
    add_pair(empty, "b", cfa="xtrans", camera="X", seed=1)
    add_pair(empty, "c", cfa="mono", camera="M", seed=2)
    direct = dndx.benchmark(empty, {"sent": shrink}, crops=2, crop_size=48).scores
    assert not dndx.export(empty, tmp_path / "dnd", truth=False).failures
    for space in ("raw", "vst", "srgb"):
        assert not dndx.bundle(tmp_path / "dnd", tmp_path / "sent", shrink, space=space).failures
        result = dndx.score(empty, tmp_path / "sent")
        assert not result.failures
        expected = direct.sel(scene=["a", "b"]) if space == "srgb" else direct
        for metric in METRICS:
            ours, theirs = (s[metric].sel(applied_on=space) for s in (result.scores, expected))
            np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_a_bundle_has_the_kits_three_variables(hosted):
    variables = loadmat(hosted / "sent" / "0002.mat")
    assert {n for n in variables if not n.startswith("__")} == {
        "Idenoised",
        "israw",
        "eval_version",
    }
    assert (variables["israw"].item(), variables["eval_version"].item()) == (1, "1.0")
    assert variables["Idenoised"].shape == (1, 2)
    assert (variables["Idenoised"][0, 1].shape, variables["Idenoised"][0, 1].dtype) == (
        (32, 32),
        "f4",
    )


def test_version_7_3_and_unbundled_crops_score_the_same(lab):
    expected = dndx.score(lab / "store", lab / "sent").scores.psnr
    first, second = (loadmat(lab / "sent" / f"000{n}.mat")["Idenoised"][0] for n in (1, 2))
    with new_mat(lab / "sent" / "0001.mat") as mat:
        for name, value in {
            "Idenoised": tuple(first),
            "israw": True,
            "eval_version": "1.0",
        }.items():
            mat.put(name, value)
    (lab / "sent" / "0002.mat").unlink()
    savemat(lab / "sent" / "0002_01.mat", {"Idenoised_crop": second[0]})
    savemat(lab / "sent" / "0002_02.mat", {"denoised_crop": second[1]})
    result = dndx.score(lab / "store", lab / "sent")
    assert not result.failures
    np.testing.assert_array_equal(result.scores.psnr, expected)


def second_crop(function):
    def change(variables):
        variables["Idenoised"][0, 1] = function(variables["Idenoised"][0, 1])

    return change


def as_srgb(variables):
    variables["israw"] = False
    for index in range(2):
        variables["Idenoised"][0, index] = np.zeros((32, 32, 3))


@pytest.mark.parametrize(
    ("change", "message", "scored"),
    [
        (lambda v: v.update(Idenoised=v["Idenoised"][:, :1]), ": Idenoised holds 1 crops", 2),
        (lambda v: v.pop("Idenoised"), ": the variable Idenoised is missing", 2),
        (lambda v: v.update(israw=False), ": israw is False, but the crops are raw", 4),
        (lambda v: v.update(eval_version=1.0), ": eval_version", 4),
        (as_srgb, ": israw is False, unlike in the other files", 2),
        (second_crop(lambda c: np.where(c == c.max(), np.nan, c)), ", crop 2: it has NaN", 3),
        (second_crop(lambda c: c * 255), ", crop 2: its values range", 3),
        (second_crop(lambda c: c.reshape(4, 16, 16)), ", crop 2: its shape is (4, 16, 16)", 3),
        (second_crop(lambda c: c[1:, 1:]), ", crop 2: its shape is (31, 31)", 3),
        (second_crop(lambda c: "text"), ", crop 2: it is no array", 3),
    ],
)
def test_each_fault_names_its_file_and_crop(lab, change, message, scored):
    edit(lab / "sent" / "0002.mat", change)
    result = dndx.score(lab / "store", lab / "sent")
    (failure,) = result.failures
    assert f"0002.mat{message}" in str(failure)
    assert result.computed == scored
    assert dndx.score(lab / "dnd", lab / "sent").failures == result.failures


def test_channels_first_in_srgb(lab):
    dndx.bundle(lab / "dnd", lab / "sent", blur, space="srgb")
    edit(lab / "sent" / "0001.mat", second_crop(lambda crop: crop.T))
    (failure,) = dndx.score(lab / "store", lab / "sent").failures
    assert "0001.mat, crop 2: its shape is (3, 32, 32), not (32, 32, 3). Put the" in str(failure)


def test_missing_damaged_and_surplus_files(lab, dndx_command):
    assert "no fault" in dndx_command("score", lab / "dnd", lab / "sent").stdout
    (lab / "sent" / "0001.mat").rename(lab / "sent" / "0003.mat")
    (lab / "sent" / "0002.mat").write_text("<html>")
    result = dndx_command("score", lab / "store", lab / "sent")
    assert result.exit_code == 1
    for text in ("0001.mat is missing", "0002.mat cannot be read", "0003.mat: there are only 2"):
        assert text in result.stderr


def test_the_numbering_outlives_new_pairs_and_new_exports(lab):
    expected = dndx.score(lab / "store", lab / "sent").scores.psnr
    add_pair(Store.open(lab / "store"), "aardvark", seed=3)
    np.testing.assert_array_equal(dndx.score(lab / "store", lab / "sent").scores.psnr, expected)
    dndx.export(lab / "store", lab / "later", **SMALL)
    with pytest.raises(DndxError, match="--folder"):
        dndx.score(lab / "store", lab / "sent")
    found = dndx.score(lab / "store", lab / "sent", folder=lab / "dnd").scores.psnr
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("change", [{"seed": 5}, {"scene": ["aardvark", "attic"]}])
def test_bare_files_get_no_score_against_a_later_export(lab, change):
    expected = dndx.score(lab / "store", lab / "sent").scores.psnr
    (lab / "sent" / ".dndx.json").unlink()
    add_pair(Store.open(lab / "store"), "aardvark", seed=3)
    dndx.export(lab / "store", lab / "later", **{"scene": ["attic", "yard"]} | SMALL | change)
    with pytest.raises(DndxError, match="--folder"):
        dndx.score(lab / "store", lab / "sent", name="team")
    with pytest.raises(DndxError, match="no scores"):
        dndx.open_scores(lab / "store")
    found = dndx.score(lab / "store", lab / "sent", folder=lab / "dnd").scores.psnr
    np.testing.assert_array_equal(found, expected)
    dndx.bundle(lab / "later", lab / "new", blur)
    (lab / "new" / ".dndx.json").unlink()
    assert dndx.score(lab / "store", lab / "new").computed == 4


def test_a_damaged_ledger_is_refused(lab):
    (lab / "sent" / ".dndx.json").write_text("[" * 100_000)
    with pytest.raises(DndxError, match="damaged"):
        dndx.score(lab / "store", lab / "sent")


@pytest.mark.parametrize("force", [False, True])
def test_a_bundle_into_its_own_input_deletes_nothing(lab, force):
    before = sorted((lab / "dnd").rglob("*"))
    with pytest.raises(DndxError, match="holds an export"):
        dndx.bundle(lab / "dnd", lab / "dnd", blur, force=force)
    assert sorted((lab / "dnd").rglob("*")) == before


def test_a_named_bundle_joins_the_stores_scores(lab):
    dndx.score(lab / "store", lab / "sent")
    with pytest.raises(DndxError, match="no scores"):
        dndx.open_scores(lab / "store")
    dndx.score(lab / "store", lab / "sent", name="team 1")
    scores = dndx.benchmark(lab / "store", blur, spaces="raw").scores
    np.testing.assert_allclose(*scores.psnr.sel(denoiser=["team 1", "blur"]))


def test_a_second_submission_replaces_the_first_whole(lab):
    store, sent = lab / "store", lab / "sent"
    dndx.score(store, sent, name="team")
    dndx.export(store, lab / "dnd", truth=False, scene="yard", **SMALL)
    dndx.bundle(lab / "dnd", sent, shrink, space="vst")
    alone = dndx.score(store, sent).scores.psnr.sel(denoiser="sent")
    dndx.score(store, sent, name="team")
    kept = dndx.open_scores(store, denoiser="team").psnr.values
    np.testing.assert_array_equal(kept[np.isfinite(kept)], alone.values[np.isfinite(alone.values)])
    assert len(list(store.glob("scores/team_*"))) == 1

    (sent / "0001.mat").write_text("torn")
    assert dndx.score(store, sent, name="team").failures
    np.testing.assert_array_equal(dndx.open_scores(store, denoiser="team").psnr, kept)


@pytest.mark.parametrize("stage", ["benchmark", "bundle", "score"])
def test_a_job_tells_the_runner_of_its_failed_crops(lab, monkeypatch, stage):
    """That is how the dashboard learns of them, since the other crops must go on."""
    told = []

    def run_and_ask(name, jobs):
        outcome = run_jobs(name, jobs)
        if name == stage:
            told.extend(jobs[index].faults(result) for index, result in outcome.results.items())
        return outcome

    def picky(noisy, nlf):
        return noisy if nlf["a"] < 3e-3 else noisy * np.nan

    monkeypatch.setattr(f"dndx.pipeline.scoring.{stage}.run_jobs", run_and_ask)
    edit(lab / "sent" / "0002.mat", second_crop(lambda crop: crop * np.nan))
    calls = {
        "benchmark": lambda: dndx.benchmark(lab / "store", picky, spaces="raw", **SMALL),
        "bundle": lambda: dndx.bundle(lab / "dnd", lab / "new", picky),
        "score": lambda: dndx.score(lab / "store", lab / "sent"),
    }
    calls[stage]()
    sound, failed = told
    assert sound is None
    assert "NaN" in failed


def test_results_print_as_a_short_summary(lab):
    exported = dndx.export(lab / "store", lab / "dnd", **SMALL)
    bundled = dndx.bundle(lab / "dnd", lab / "sent", blur)
    for result in (exported, bundled, dndx.score(lab / "store", lab / "sent")):
        assert len(repr(result)) < 600
        assert "failures=[]" in repr(result)


def test_bundle_names_a_failing_crop_and_resumes(lab, dndx_command, tmp_path):
    (tmp_path / "picky.py").write_text("def f(x, nlf):\n    assert nlf['a'] < 3e-3\n    return x")
    words = "bundle", lab / "dnd", tmp_path / "out", "--denoiser", "picky:f"
    result = dndx_command(*words)
    assert result.exit_code == 1
    assert "0002.mat, crop 2: raised AssertionError" in result.stderr
    (done,) = (tmp_path / "out").glob("*.mat")
    written = done.stat().st_mtime_ns
    dndx_command(*words)
    assert done.stat().st_mtime_ns == written


def test_bundle_on_the_real_info_file(shared_data, tmp_path):
    """Image 33 is turned, so its pattern is GRBG. Its pixels are made up."""
    (tmp_path / "images_raw").mkdir()
    shutil.copy(shared_data / "dnd" / "info.mat", tmp_path)
    with h5py.File(tmp_path / "info.mat") as file:
        boxes = file[file["info"]["boundingboxes"][0, 32]][()].T.astype(int)
        sigmas = file[file["info"]["sigma_raw"][0, 32]][()].T
    top, left, bottom, right = boxes[7]
    patch = np.random.default_rng(0).random((512, 512), np.float32) / 2
    with h5py.File(tmp_path / "images_raw" / "0033.mat", "w") as file:
        picture = file.create_dataset("Inoisy", boxes.max(axis=0)[:1:-1], "f4", chunks=(256, 256))
        picture[left - 1 : right, top - 1 : bottom] = patch.T
    result = dndx.bundle(tmp_path, tmp_path / "out", lambda x, nlf: x + nlf["sigma"])
    assert len(result.failures) == 49
    crop = loadmat(tmp_path / "out" / "0033.mat")["Idenoised"][0, 7]
    np.testing.assert_allclose(crop - patch, np.tile(sigmas[7], (256, 256)), atol=1e-6)


def test_a_bundle_is_kept_only_while_the_function_gives_the_same(lab):
    gain = [1.0]

    def first_crop():
        path, _ = dndx.bundle(lab / "dnd", lab / "new", lambda x, nlf: x * gain[0]).files
        return path.stat().st_mtime_ns, loadmat(path)["Idenoised"][0, 0]

    written, crop = first_crop()
    assert first_crop()[0] == written
    gain[0] = 0.999
    np.testing.assert_allclose(first_crop()[1], 0.999 * crop, rtol=1e-6)
