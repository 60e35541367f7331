import base64
import html
import io
import json
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from PIL import Image

import dndx
from dndx.calibration.records import CameraNoise
from dndx.cli.app import main
from dndx.errors import DndxError
from dndx.store.noise import read_noise, write_noise
from dndx.store.pairs import read_pairs
from dndx.store.store import Store
from dndx.views.noise_plots import dark_frames, plot_dark_shading
from dndx.views.pair_pictures import pair_pictures
from dndx.views.residuals import STAGES
from dndx.views.thumbnails import PairPixels
from tests.calibration import shots
from tests.store.made_up import add_capture, add_noise
from tests.views import known

MARKUP = "\"'><script>document.title='ran'</script>{{ 7*7 }} $\\x{$ 写真"


def written(store, tmp_path, **options):
    result = dndx.report(store, tmp_path / "new" / "report.html", **options)
    assert not result.failures
    return result.path.read_text(encoding="utf-8")


def words(page):
    return " ".join(
        html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.S)).split()
    )


def pictures(page, alt):
    found = re.findall(rf'<img alt="{alt}"[^>]*;base64,([^"]*)"', page)
    return [base64.b64decode(content) for content in found]


def test_it_opens_with_the_verdicts_and_draws_the_worst_pairs(store, tmp_path):
    for scene, verdict in (("a", "good"), ("b", "fair"), ("c", "poor")):
        known.add_pair(store, scene=scene, verdict=verdict)
    page = written(store, tmp_path, pictures=1)
    assert re.search(
        r"1 of 3 pairs is good.*poor c/noisy Reshoot on a tripod\. fair b/noisy.* Noise .*"
        r"no calibration yet.*1 of 3 pairs have pictures.*No denoiser is scored",
        words(page),
    )
    assert words(page).count("ground truth 0.0123 0.0456 3.00×10⁻⁴ 1.10") == 3
    assert ["<img" in part for part in page.split("<article")[1:]] == [False, False, True]
    assert "a/noisy" not in written(store, tmp_path, scene=["b", "c"], pictures=0)


@pytest.mark.parametrize("cfa", ["mono", "xtrans", "GM/CY/MG/CY"])
def test_any_sensor_is_shown_upright_without_colour_data(store, tmp_path, cfa):
    known.add_pair(store, cfa=cfa, orientation=6)
    (mask,) = (Image.open(io.BytesIO(m)) for m in pictures(written(store, tmp_path), "Mask"))
    assert mask.height / mask.width == pytest.approx(1.5)
    coloured = np.argwhere(np.ptp(np.asarray(mask), axis=-1) > 80)
    # The flags lie at the sensor's top left, which a quarter turn takes to the top right.
    assert coloured.mean(axis=0) / mask.size[::-1] == pytest.approx((0.2, 0.8), abs=0.03)


def test_tiny_frames_and_given_truth(store, tmp_path):
    known.add_pair(store, size=(2, 6), scene="tiny")
    known.add_pair(store, method="given", scene="given")
    page = written(store, tmp_path)
    assert len(pictures(page, "Residual, ground truth")) == 2
    assert len(pictures(page, "Residual, as shot")) == 1


def test_a_store_without_pairs_says_what_it_lacks(store, tmp_path):
    assert "No ground truth yet This page covers 0 frames" in words(written(store, tmp_path))
    add_capture(store, "alone")
    add_noise(store, "Alpha", [100, 400])
    page = written(store, tmp_path)
    assert dndx.info(store)["warnings"][0] in words(page)
    assert len(pictures(page, "Noise against intensity")) == 1


def test_a_parameter_that_the_data_leave_open_says_so_and_what_to_shoot(store, tmp_path):
    camera = add_capture(store, "alone")[0].camera
    ones = np.ones((2, 4))
    figures = {"beta1": 1e-4 * ones, "beta1_stderr": 1e-6 * ones, "beta2_stderr": 1e-8 * ones}
    labels = {"isos": [100, 800], "channels": ("R", "G1", "G2", "B"), "origin": ["pairs"] * 2}
    beta2 = [[1.5e-9], [1e-6]] * ones
    write_noise(store, CameraNoise(camera=camera, beta2=beta2, **figures, **labels))
    page = words(written(store, tmp_path))
    assert "100 1.00×10⁻⁴ ± 2.0% not determined (below 2.15×10⁻⁸)" in page
    assert "1.00×10⁻⁶ ± 2.0%" in page
    assert "To determine it at ISO 100, shoot two frames" in page
    assert "To determine β₁" not in page


def test_a_truth_has_its_interval_and_a_burst_says_so(store, tmp_path):
    known.add_pair(store, size=(8, 8), role="burst")
    page = words(written(store, tmp_path, pictures=0))
    assert page.count("54.3 dB (53.1 to 55.2)") == 2
    assert "1 of a burst" in page
    assert "A burst: the truth is made from 1 other frame (reference)." in page


def test_dark_frames_show_their_shading_and_bands(tmp_path, ax):
    rng, store = np.random.default_rng(0), tmp_path / "darks.zarr"
    shading = np.linspace(-10, 10, 96)  # counts, from left to right
    for number in range(3):
        rows = rng.normal(0, 3, (1, 64, 1))
        frame = (rng.normal(0, 5, (4, 64, 96)) + rows + shading) / shots.SPAN
        shots.put(store, f"dark{number}", frame, iso=800, role="dark", exposure_time=0.5)
    dndx.calibrate(store)
    page = written(store, tmp_path)
    figures = re.search(r"Hot pixels 800 \S+ 3 ((?:\S+ ){6})", words(page))[1]
    _, new, _, bands, _, spread = map(float, figures.replace("−", "-").split())
    assert (new, bands, spread) == pytest.approx((34**0.5, 3, 19), rel=0.15)
    assert len(pictures(page, "Dark shading")) == 1
    (noise,) = read_noise(Store.open(store)).values()
    maps = dark_frames(noise)[0].read(Store.open(store))
    drawn = plot_dark_shading(maps, ax=ax).images[0].get_array().mean(axis=0)
    np.testing.assert_allclose(drawn, shading.reshape(-1, 16).mean(axis=1), atol=0.3)


def test_scores_under_another_convention_alone_are_shown(store, tmp_path):
    known.add_pair(store, size=(64, 64))
    denoisers = {"dim": lambda noisy, nlf: 0.98 * noisy}
    assert not dndx.benchmark(store, denoisers, convention="sid").failures
    page = words(written(store, tmp_path, pictures=0))
    assert re.search("sid convention.* dim", page)


def test_with_many_long_names_every_legend_stays_inside_its_chart(store, tmp_path, monkeypatch):
    known.add_pair(store, size=(64, 64))
    names = [f"runs/{'a_long_experiment_' * 4}/epoch_{n}.onnx" for n in range(24)]
    dndx.benchmark(
        store, dict.fromkeys(names, lambda x, nlf: x), spaces="raw", crop_size=32, crops=1
    )
    legends, save = [], Figure.savefig

    def measure_and_save(figure, *arguments, **options):
        figure.draw_without_rendering()
        if legend := figure.axes[0].get_legend():
            box = legend.get_window_extent()
            assert all(figure.bbox.contains(*corner) for corner in box.corners())
            legends.append({text.get_text() for text in legend.texts})
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", measure_and_save)
    written(store, tmp_path, pictures=0)
    assert max(map(len, legends)) == 24


def test_a_damaged_pair_fails_alone(store, tmp_path):
    known.add_pair(store, scene="a")
    known.add_pair(store, scene="b")
    next(store.files.local_path.glob("pairs/a_*/ground_truth/c*")).write_bytes(b"lost")
    out = tmp_path / "report.html"
    result = CliRunner().invoke(main, ["report", str(store), "-o", out, "--workers", "0", "--json"])
    assert result.exit_code == 1
    assert [failure["item"] for failure in json.loads(result.stdout)["failures"]] == ["a/noisy"]
    assert len(pictures(out.read_text(encoding="utf-8"), "Mask")) == 1


def test_noise_is_shown_without_loss_and_fifty_pairs_fit_in_a_mail(store):
    known.add_pair(store, size=(1000, 1400))
    pixels = PairPixels.stored(store, read_pairs(store)[0])
    made = pair_pictures(pixels, list(STAGES), (16 / 50) ** 0.5).compute()
    assert all(uri.startswith("data:image/png") for uri in made.crops)
    uris = [*made.previews.values(), *made.residuals.values(), *made.crops]
    assert 50 * sum(map(len, uris)) < 25e6


def test_scores_are_shown_from_a_cluster(shoot, tmp_path, client):
    from distributed import get_task_stream

    with get_task_stream() as stream:
        page = written(shoot / "shoot.zarr", tmp_path)
    assert sum(str(record["key"]).startswith("pictures") for record in stream.data) == 4
    psnr = dndx.open_scores(shoot / "shoot.zarr").psnr.sel(denoiser="blur", applied_on="vst")
    assert f"{float(psnr.sel(evaluated_on='raw').mean()):.2f}" in words(page)
    assert "<i>$" not in page
    assert len(pictures(page, "blur")) == 4 * 3
    assert len(pictures(page, 'Gain in PSNR[^"]*')) == 2
    compared = dndx.compare(shoot / "shoot.zarr", "blur", "_<i>$\\x{$").sel(group="all")
    shown = re.search(r"The two best.* all .*? 2 8 [+−-](\S+) ", words(page))
    assert float(shown[1]) == pytest.approx(abs(float(compared.corrected)), abs=0.006)
    for chart in pictures(page, '(?:Gain in|PSNR by)[^"]*'):
        assert "_<i>$\\x{$" in "".join(ElementTree.fromstring(chart).itertext())


def test_in_a_browser_names_stay_text_nothing_is_fetched_and_the_crop_flips(store, tmp_path, page):
    known.add_pair(store, camera=MARKUP, scene=MARKUP, name=MARKUP, verdict="poor")
    add_noise(store, MARKUP, [100, 800])
    address, requests = dndx.report(store, tmp_path / "report.html").path.as_uri(), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    assert page.locator("script").count() == 0
    assert page.locator(".advice a").inner_text() == f"{MARKUP}/{MARKUP}"
    assert page.locator("#noise h3").inner_text() == MARKUP
    truth = page.get_by_alt_text("Ground truth, at 100%")
    assert not truth.is_visible()
    page.locator(".flip").click()
    assert truth.is_visible()
    assert truth.evaluate("image => image.naturalWidth == image.clientWidth")
    page.evaluate("Promise.all([...document.images].map(i => (i.loading = 'eager', i.decode())))")
    assert [url for url in requests if not url.startswith("data:")] == [address]


def test_it_shows_no_absolute_path(store, tmp_path):
    known.add_pair(store, scene="a", size=(64, 64), source=f"{tmp_path}/my shoot/a/1.dng")
    known.add_pair(store, scene="b", size=(64, 64))
    denoisers = {f"{tmp_path}/{run}/net.onnx": lambda noisy, nlf: noisy for run in "xy"}
    dndx.benchmark(store, denoisers, spaces="raw", crops=1, crop_size=32)
    next(store.files.local_path.glob("pairs/b_*/ground_truth/c*")).write_bytes(b"lost")
    result = dndx.report(store, tmp_path / "report.html")
    assert str(tmp_path) in str(result.failures[0])
    page = result.path.read_text(encoding="utf-8")
    assert "y/net.onnx" in words(page)
    charts = b"".join(pictures(page, '(?:Gain in|PSNR by)[^"]*')).decode()
    assert tmp_path.name not in page + charts
    result.path.write_text("my notes")
    with pytest.raises(DndxError, match="was changed"):
        dndx.report(store, result.path)
