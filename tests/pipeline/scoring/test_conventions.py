"""Scores under the low-light papers' conventions, against their formulas written out."""

import csv
import json
import shutil

import numpy as np
import pytest
import xarray as xr
from skimage.metrics import structural_similarity

import dndx
from dndx.errors import DndxError, UsageError
from dndx.evaluation import scoring
from dndx.evaluation.summary import groups
from dndx.kernels import flags
from dndx.kernels.cfa import ColourFilter
from dndx.store.store import Store
from tests.evaluation.known_pairs import add_pair, blur

RAW = {"applied_on": "raw", "evaluated_on": "raw"}
SIDE = 96


@pytest.fixture(scope="module")
def dark_scenes(tmp_path_factory):
    path = tmp_path_factory.mktemp("dark") / "store"
    store = Store.open(path, create=True)
    add_pair(store, "dusk", shape=(SIDE, SIDE), ratio=100)
    add_pair(store, "night", shape=(SIDE, SIDE), ratio=400, seed=1, verdict="poor")
    return path


@pytest.fixture
def dark(dark_scenes, tmp_path):
    return shutil.copytree(dark_scenes, tmp_path / "dark")


def too_bright(noisy, nlf):
    return 1.2 * blur(noisy, nlf)


def pixels(store, scene, ratio):
    pair = dndx.open_pairs(store, scene=scene).isel(pair=0)
    return ratio * pair.noisy.values, (ratio * pair.ground_truth.values).clip(0, 1)


def decibels(estimate, truth, axis=None):
    return np.mean(-10 * np.log10(np.mean((estimate.clip(0, 1) - truth) ** 2, axis)))


def psnr(result, denoiser, scene):
    return float(result.scores.psnr.sel(denoiser=denoiser, scene=scene, **RAW))


def test_amplified_by_100_the_noisy_frame_scores_40_db_less(dark):
    options = {"scene": "dusk", "spaces": "raw", "crops": 1, "crop_size": SIDE}
    plain, amplified = (dndx.benchmark(dark, amplify=on, **options) for on in (False, True))
    noisy, truth = pixels(dark, "dusk", 100)
    assert psnr(amplified, "noisy", "dusk") == pytest.approx(decibels(noisy, truth, (1, 2)))
    assert psnr(plain, "noisy", "dusk") - psnr(amplified, "noisy", "dusk") == pytest.approx(
        40, 0.01
    )
    assert plain.scores.ratio.item() == amplified.scores.ratio.item() == 100


@pytest.mark.parametrize("keeps_dark", [False, True])
def test_the_denoiser_is_told_the_amplified_noise(dark, keeps_dark):
    calls = []

    @dndx.denoisers.all_channels
    def spy(noisy, nlf):
        calls.append((noisy, nlf))
        return noisy

    options = {"scene": "dusk", "spaces": "raw", "whole_frame": True, "amplify": True}
    dndx.benchmark(dark, spy, keep_below_black=keeps_dark, **options)
    ((given, nlf),), (noisy, truth) = calls, pixels(dark, "dusk", 100)
    assert noisy.min() < -0.05
    np.testing.assert_allclose(given, noisy.clip(None if keeps_dark else 0, 1), atol=1e-6)
    np.testing.assert_allclose(nlf["sigma"], (given - truth).std(axis=(1, 2)), rtol=1e-4)
    stated = nlf["a"] * truth.mean(axis=(1, 2)) + nlf["b"]
    np.testing.assert_allclose(stated, (noisy - truth).var((1, 2), where=truth < 1), rtol=0.15)


@pytest.mark.parametrize(("convention", "ratio"), [("sid", 300), ("eld", 400)])
def test_the_papers_formulas(dark, convention, ratio):
    result = dndx.benchmark(dark, too_bright, convention=convention, spaces="raw")
    assert result.scores.ratio.values.tolist() == [100, ratio]
    noisy, g = pixels(dark, "night", ratio)
    p = np.stack([too_bright(plane, None) for plane in noisy.clip(0, 1)]).clip(0, 1)
    if convention == "eld":
        p *= np.sum((p * g)[g < 1]) / np.sum((p * p)[g < 1])
    assert psnr(result, "too_bright", "night") == pytest.approx(decibels(p, g), abs=1e-4)
    assert abs(decibels(p, g) - decibels(p, g, (1, 2))) > 0.01


def test_pmn_fits_the_brightness_and_takes_the_default_ssim_of_scikit_image(dark):
    scores = dndx.benchmark(dark, too_bright, convention="pmn", spaces="raw").scores
    noisy, g = pixels(dark, "night", 300)
    p = np.stack([too_bright(plane, None) for plane in noisy.clip(0, 1)]).clip(0, 1)
    p = (p * np.sum((p * g)[g < 1]) / np.sum((p * p)[g < 1])).clip(0, 1)
    found = scores.sel(denoiser="too_bright", scene="night", **RAW)
    assert float(found.psnr) == pytest.approx(decibels(p, g), abs=1e-4)
    expected = structural_similarity(p, g, channel_axis=0, data_range=1)
    assert float(found.ssim) == pytest.approx(expected, abs=1e-5)


def test_sidd_takes_one_error_and_one_ssim_of_the_mosaic(store):
    scores = dndx.benchmark(store, blur, convention="sidd", spaces="raw").scores
    noisy, truth = pixels(store, "attic", 1)
    merge = ColourFilter.parse("GRBG").merge
    p, g = merge(np.stack([blur(plane, None) for plane in noisy.clip(0, 1)])), merge(truth)
    found = scores.sel(denoiser="blur", scene="attic", **RAW)
    assert float(found.psnr) == pytest.approx(decibels(p, g), abs=1e-4)
    assert float(found.ssim) == pytest.approx(structural_similarity(p, g, data_range=1), abs=1e-5)


def test_sid_takes_the_ratio_of_times_and_eld_that_of_iso_by_time(store):
    add_pair(Store.open(store), "attic", exposure_time=0.001, reference_time=0.064)
    for convention, ratio in {"sid": 64, "eld": 2, "dnd+amplify": 2}.items():
        result = dndx.benchmark(store, convention=convention, spaces="raw", scene="attic", crops=1)
        assert result.scores.ratio.item() == ratio


def test_a_ratio_that_the_frames_contradict_is_named(empty, caplog):
    add_pair(empty, reference_time=1.024)  # as through a filter of five stops
    dndx.benchmark(empty, amplify=True, spaces="raw", crops=1)
    assert "32 times as bright as its reference" in caplog.text


@pytest.mark.parametrize(("cfa", "convention"), [("GRBG", "eld"), ("xtrans", "dnd")])
def test_a_frame_in_tiles_scores_as_one_crop_that_covers_it(empty, monkeypatch, cfa, convention):
    side = 120
    channels, planes = (4, 60) if cfa == "GRBG" else (36, 20)
    invalid = np.zeros((channels, planes, planes), np.uint8)
    invalid[0, 3::7, 2::5] = flags.DEFECT
    add_pair(empty, cfa=cfa, shape=(side, side), flags=invalid)
    monkeypatch.setattr(scoring, "TILE", planes * 2 // 5)
    tiled, whole = (
        dndx.benchmark(empty, too_bright, convention=convention, **options).scores
        for options in ({"whole_frame": True}, {"crop_size": side})
    )
    assert tiled.attrs["convention"] != whole.attrs["convention"]
    assert tiled.psnr.count() == 10
    for metric in ("psnr", "ssim"):
        # ELD's factor for sRGB leaves out the pixels on the tiles' edges.
        np.testing.assert_allclose(tiled[metric][:, :2], whole[metric][:, :2], atol=1e-4)
        np.testing.assert_allclose(tiled[metric], whole[metric], atol=0.01)
    np.testing.assert_allclose(tiled.sigma, whole.sigma, rtol=0.03)


def test_conventions_live_side_by_side(dark):
    options = {"spaces": "raw", "crops": 2, "crop_size": 32}
    first = dndx.benchmark(dark, blur, amplify=True, **options).scores
    with pytest.raises(DndxError, match=r"Choose among: dnd\+amplify"):
        dndx.open_scores(dark)
    plain = dndx.benchmark(dark, blur, spaces="raw").scores
    dndx.benchmark(dark, blur, convention="sid", keep_below_black=True, spaces="raw")
    xr.testing.assert_identical(dndx.open_scores(dark).compute(), plain)
    for named in ({"amplify": True}, {"convention": first.attrs["convention"]}):
        xr.testing.assert_identical(dndx.open_scores(dark, **named).compute(), first)
    assert dndx.open_scores(dark, convention="sid+keep-below-black").sizes["crop"] == 2
    assert dndx.benchmark(dark, blur, spaces="raw").kept == 4
    for wrong in ({"convention": "mine"}, {"whole_frame": True, "crops": 3}):
        with pytest.raises(UsageError):
            dndx.benchmark(dark, **wrong)


def test_tables_go_by_ratio_and_name_their_convention_and_poor_pairs(dark, tmp_path, dndx_command):
    words = ["benchmark", dark, "--convention", "sid", "--space", "raw"]
    both = "--verdict", "good", "--verdict", "poor"
    shown = dndx_command(*words, "--table", "t.csv", "--table", "t.md", *both).stdout
    assert "PSNR in dB, corrected (plain) by ratio (sid convention, 1 of 2 pairs poor)" in shown
    assert "mean over 2 frames" in shown
    titles = [line for line in (tmp_path / "t.md").read_text().splitlines() if "###" in line]
    assert len(titles) > 3
    assert all("(sid convention, 1 of 2 pairs poor)" in title for title in titles)
    with (tmp_path / "t.csv").open() as file:
        rows = [
            r for r in csv.DictReader(file) if (r["metric"], r["evaluated_on"]) == ("psnr", "raw")
        ]
    assert [(r["ratio"], r["convention"], r["poor_pairs"]) for r in rows] == [
        (ratio, "sid", "1") for ratio in ("", "100", "300")
    ]
    assert float(rows[1]["mean"]) == pytest.approx(decibels(*pixels(dark, "dusk", 100)))
    good = json.loads(dndx_command(*words, "--verdict", "good", "--name", "shot", "--json").stdout)
    assert (good["poor_pairs"], {row["ratio"] for row in good["by_ratio"]}) == (0, {100})


def test_ratios_of_nominal_shutter_speeds_are_one_group():
    ratios = xr.Dataset(coords={"ratio": ("crop", [300, 96, 104, 250, 100, 1.0])})
    found = {ratio: crops.tolist() for ratio, crops in groups(ratios, "ratio").items()}
    assert found == {1: [5], 100: [1, 2, 4], 250: [3], 300: [0]}
