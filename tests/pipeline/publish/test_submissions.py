"""From a published URL to a zip, its score and its rank."""

import shutil
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import dndx
from dndx.pipeline.scoring.crops import read_samples
from dndx.store.openers import select_pairs
from dndx.store.store import Store
from dndx.views.rendering import brightened, picture_uri
from tests.faults.servers import web_server
from tests.pipeline.publish.conftest import CARD, CROPS
from tests.sources.frames import cli
from tests.views.conftest import page  # noqa: F401

ODD = "<script>alert(1)</script> & 'Ünal' " + "long" * 15


def blur(sigma):
    return lambda noisy, nlf: gaussian_filter(noisy, sigma, axes=(0, 1))


def rezipped(path, new, change=lambda name: name, **options):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(new, "w", **options) as archive:
        for name in filter(change, old.namelist()):
            archive.writestr(change(name), old.read(name))
    return new


@pytest.fixture(scope="module")
def hosted(lab, tmp_path_factory):
    folder = tmp_path_factory.mktemp("host")
    store = shutil.copytree(lab.store, folder / "store")
    with web_server(lab.out) as web:
        for name, space in (("raw", "raw"), ("srgb", "srgb")):
            made = dndx.bundle(
                f"{web.url}/data.zarr", folder / f"{name}.zip", blur(0.45), space=space
            )
            assert (len(made.files), made.failures) == (4, [])
    raw = folder / "raw.zip"
    assert (
        cli(
            "score", store, raw, "--name=light", "--link=https://example.org/a?b=1&c", "--workers=0"
        ).exit_code
        == 0
    )
    nested = rezipped(raw, folder / "nested.zip", lambda name: f"../team/{name}")
    assert not dndx.score(store, nested, name=ODD, link="javascript:alert(1)").failures
    assert not dndx.score(store, folder / "srgb.zip", name="pictures").failures
    partial = rezipped(raw, folder / "partial.zip", lambda name: name != "0002.mat" and name)
    (failure,) = dndx.score(store, partial, name="partial").failures
    assert f"{partial}/0002.mat is missing" in str(failure)
    dndx.benchmark(store, {"heavy": blur(5), "own": blur(0.45)}, spaces=["raw", "srgb"])
    board = dndx.leaderboard(store, folder / "board.html")
    return SimpleNamespace(store=store, raw=raw, board=board)


def test_a_zip_from_the_url_scores_what_the_host_measures(hosted):
    psnr = dndx.open_scores(hosted.store, split="test").psnr
    for name, space in (("light", "raw"), ("pictures", "srgb")):
        sent, own = (psnr.sel(denoiser=each, applied_on=space) for each in (name, "own"))
        assert sent.sel(evaluated_on=space).count() == 8
        np.testing.assert_allclose(sent, own, atol=1e-3)


def test_equal_entries_tie_and_an_incomplete_one_has_no_rank(hosted):
    raw, srgb = hosted.board.tracks
    ranks = {entry.name: entry.rank for entry in raw.ranked}
    assert ranks == {"light": 1, ODD: 1, "own": 1, "heavy": 4, "noisy": None}
    assert [(entry.name, entry.crops) for entry in raw.incomplete] == [("partial", 6)]
    assert {entry.name for entry in srgb.ranked} == {"pictures", "own", "heavy", "noisy"}
    plain = dndx.open_scores(hosted.store, denoiser="heavy", split="test").psnr[0, 0, 0]
    assert raw.ranked[3].figures["plain"] == pytest.approx(float(plain.mean()))


def test_other_crops_of_the_host_change_no_rank(hosted, tmp_path):
    store = shutil.copytree(hosted.store, tmp_path / "store")
    dndx.benchmark(store, {"late": blur(1)}, spaces="raw", seed=5)
    tracks = dndx.leaderboard(store, tmp_path / "board.html").tracks
    assert tracks[0].ranked == hosted.board.tracks[0].ranked


def test_the_page_has_no_picture_of_the_truth(hosted):
    store, text = Store.open(hosted.store), hosted.board.path.read_text()
    for pair in select_pairs(store, {"split": "test"}):
        shown = read_samples(store, pair)
        noisy, truth = map(picture_uri, brightened([shown.noisy, shown.truth])[1])
        assert (noisy in text, truth in text) == (True, False)
    assert str(hosted.store.parent) not in text


@pytest.mark.parametrize("width", [1280, 360])
def test_the_page_sorts_compares_and_keeps_names_as_text(hosted, page, width):  # noqa: F811
    errors = []
    page.on("pageerror", errors.append)
    page.on("dialog", errors.append)
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(hosted.board.path.as_uri())
    table = page.locator("table").first
    assert [a.get_attribute("href") for a in table.locator("a").all()] == [
        "https://example.org/a?b=1&c"
    ]
    assert ODD in table.inner_text()
    for _ in range(2):
        table.get_by_role("button", name="SSIM").first.click()
    ssim = [float(each) for each in table.locator("tbody td:nth-child(6)").all_inner_texts()]
    assert ssim == sorted(ssim)
    before = page.locator("figure img").first.get_attribute("src")
    page.get_by_label("Left entry").select_option(label="heavy")
    assert page.locator("figure img").first.get_attribute("src") != before
    assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert not errors


def test_a_submission_to_another_version_is_refused(hosted, own, tmp_path):
    bare = rezipped(hosted.raw, tmp_path / "bare.zip", lambda name: name.endswith(".mat") and name)
    with pytest.raises(dndx.DndxError, match="does not say which version"):
        dndx.score(own.store, bare)
    dndx.publish(own.store, own.out, CARD | {"version": "2"}, **CROPS)
    with pytest.raises(dndx.DndxError, match=r"host\d*/raw.zip answers version '1'.*version '2'"):
        dndx.score(own.store, hosted.raw)


@pytest.mark.parametrize("fault", ["more than its crops", "twice", "Deflate", "cannot be unpacked"])
def test_a_strangers_zip_has_limits(hosted, tmp_path, fault):
    method = zipfile.ZIP_BZIP2 if fault == "Deflate" else zipfile.ZIP_DEFLATED
    path = rezipped(hosted.raw, tmp_path / "sent.zip", compression=method)
    with zipfile.ZipFile(path, "a", method) as archive:
        if fault == "twice":
            archive.writestr("other/0001.mat", "")
        elif fault == "more than its crops":
            archive.writestr("0009.mat", bytes(40 << 20))
    if fault == "cannot be unpacked":
        path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(dndx.DndxError, match=fault):
        dndx.score(hosted.store, path)
