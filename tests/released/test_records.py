"""Every release's store opens whole and can be worked on, and the check tells when it does not."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import dndx
from tests.released import record

FIRST, SECOND = Path(__file__).parent / "format1", Path(__file__).parent / "649fa52"
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/values.json"))
RAW = {"applied_on": "raw", "evaluated_on": "raw"}


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def store(release, tmp_path):
    return record.unpack(release, tmp_path)


def broken_values(release, store):
    return record.broken(record.read(release / "values.json"), record.describe_store(store))


def contents(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


def blur(noisy, nlf):
    """The denoiser whose scores the releases stored."""
    return (noisy + np.roll(noisy, 1, axis=0) + np.roll(noisy, 1, axis=1)) / 3


def test_the_store_reads_as_it_did_and_is_left_as_it_was(release, store):
    before = contents(store)
    broken = broken_values(release, store)
    assert not broken, "\n".join(broken)
    assert contents(store) == before


def test_it_is_sound_and_its_report_shows_every_pair(store, tmp_path):
    assert not dndx.verify(store).damaged
    assert not dndx.report(store, tmp_path / "report.html", pictures=2).failures
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(pair["name"] in page for pair in dndx.info(store)["pairs"])


def test_a_new_benchmark_agrees_with_the_stored_scores_and_keeps_them(store):
    then = dndx.open_scores(store).compute()
    result = dndx.benchmark(store, {"again": blur}, spaces=["raw"], scene=["desk", "phone"])
    assert not result.failures
    now = dndx.open_scores(store).compute()
    xr.testing.assert_equal(now.sel(denoiser=then.denoiser.values), then)
    psnr = dndx.open_scores(store, scene=["desk", "phone"]).psnr.sel(RAW)
    assert psnr.sel(denoiser="again").notnull().all()
    np.testing.assert_allclose(psnr.sel(denoiser="again"), psnr.sel(denoiser="blur"), atol=1e-3)


def test_a_submission_to_its_export_gets_the_score_that_it_got(store):
    result = dndx.score(store, store.with_name("submission"), name="team 2")
    assert not result.failures
    psnr = dndx.open_scores(store, scene="desk").psnr.sel(RAW)
    assert psnr.sel(denoiser="team 2").notnull().all()
    np.testing.assert_allclose(psnr.sel(denoiser="team 2"), psnr.sel(denoiser="team 1"), atol=1e-3)


def test_a_new_mask_adds_to_the_old_one_and_reaches_the_truth(store, tmp_path):
    (path,) = dndx.export_masks(store, tmp_path / "masks", scene="desk", iso=6400)
    with Image.open(path) as image:
        image.paste("white", (60, 40, 70, 50))
        image.save(path)
    assert dndx.import_masks(store, tmp_path / "masks").changed == ["desk/desk-iso6400"]
    pairs = len(dndx.info(store)["pairs"])
    assert not dndx.make_ground_truth(store).failures
    assert len(dndx.info(store)["pairs"]) == pairs
    is_masked = dndx.open_pairs(store, scene="desk", iso=6400).flags.values & 16 > 0
    assert is_masked[..., 4:8, 2:10].all()
    assert is_masked[..., 20:25, 30:35].all()
    assert is_masked.mean() < 0.1


def test_a_changed_label_is_noticed(tmp_path):
    store = record.unpack(FIRST, tmp_path)
    (path,) = store.glob("captures/mono*iso3200*/zarr.json")
    group = json.loads(path.read_bytes())
    group["attributes"]["record"]["f_number"] = 2.0
    path.write_text(json.dumps(group))
    assert "open_captures(mono).f_number: was" in "\n".join(broken_values(FIRST, store))


def test_the_last_bit_of_one_pixel_is_noticed_and_an_addition_is_not(tmp_path):
    pair = dndx.open_pairs(record.unpack(FIRST, tmp_path), scene="mono").compute()
    recorded = record.describe_dataset("pair", pair)
    pair.ground_truth.values.view("uint32")[0, 0, 20, 20] ^= 1
    (line,) = record.broken(recorded, record.describe_dataset("pair", pair.assign(new=1)))
    assert line.startswith("pair.ground_truth: was")
