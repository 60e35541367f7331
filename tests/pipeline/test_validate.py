import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image
from skimage import data

import dndx
from dndx.cli.app import main
from dndx.errors import UsageError

SMALL = {"shape": (128, 192), "trials": 2}


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_command_shows_what_the_paper_found(tmp_path):
    call = ["validate", str(tmp_path), "--trials", "1", "--shape", "256x384", "--workers", "0"]
    result = CliRunner().invoke(main, call)
    assert result.exit_code == 0, result.output
    assert all(title in result.stdout for title in ("Figure 5d", "Table 2", "Figure 7", "RENOIR"))
    points = rows(tmp_path / "figure5.csv")
    assert len(points) == 11 * (7 + 7 + 3 + 4)
    worst = {(p["panel"], p["method"]): float(p["value"]) for p in points if p["beta1"] == "0.1"}
    for baseline in ("homoscedastic Tobit", "homoscedastic least squares", "RENOIR"):
        assert worst["offset", "dndx paper"] < worst["offset", baseline] / 2
    assert worst["psnr", "dndx paper"] > worst["psnr", "not debiased"] + 5
    assert worst["psnr", "not debiased"] > worst["psnr", "noisy frame"] + 5
    table = {row["steps"]: row for row in rows(tmp_path / "table2.csv")}
    order = ("none", "scaling + alignment + filtering", "dndx matched", "latent image")
    assert (np.diff([float(table[steps]["variance"]) for steps in order]) < 0).all()
    for name in ("figure5.png", "figure7.png"):
        with Image.open(tmp_path / name) as plot:
            assert len(plot.getcolors(1 << 24)) > 100


def test_a_cluster_gives_the_same_table_and_a_picture_another(tmp_path, request):
    on_threads = dndx.validate(only=["table2"], **SMALL).results["table2"]
    Image.fromarray(data.camera()).save(tmp_path / "camera.png")
    request.getfixturevalue("client")
    on_cluster = dndx.validate(only=["table2"], **SMALL).results["table2"]
    pictured = dndx.validate(only=["table2"], pictures=[tmp_path / "camera.png"], **SMALL)
    np.testing.assert_allclose(on_cluster.to_dataarray(), on_threads.to_dataarray(), rtol=1e-4)
    assert not np.allclose(pictured.results["table2"].variance, on_threads.variance, rtol=0.05)


def test_table_2_of_a_store_agrees_with_its_pairs(tmp_path):
    """The frame spans two blocks, and is four times darker than its reference."""
    options = {"exposure_ratio": 4, "gain": 1.1, "shift": (0.8, -2.5), "shape": (128, 2200)}
    dndx.simulate(tmp_path / "shoot", ["photograph"], isos=[400], **options)
    store = tmp_path / "shoot.zarr"
    (pair,) = dndx.run(tmp_path / "shoot", store, method="paper").made
    call = ["validate", str(tmp_path / "out"), "--store", str(store), "--workers", "0", "--json"]
    table = json.loads(CliRunner().invoke(main, call).stdout)["table2"]
    variance = dict(zip(table["steps"], table["variance"], strict=True))
    for steps in ("stored truth", "scaling + alignment + filtering"):
        assert variance[steps] == pytest.approx(pair.summary.residual["variance"], rel=0.01)
    # Without scaling the nominal gain remains, so the error is a tenth and not fourfold.
    assert 1.2 < variance["alignment"] / variance["scaling + alignment"] < 20
    assert {path.stem for path in tmp_path.glob("out/*.csv")} == {"table2-store", "table2-pairs"}
    with pytest.raises(UsageError, match="--store"):
        dndx.validate(store)


def test_each_pair_has_its_table_2_with_all_its_frames_in_every_row(tmp_path):
    """A still burst needs no step. With one reference, a row would have twice the noise."""
    rng, catalog = np.random.default_rng(0), ["path,scene,role"]
    picture = 400 + 6 * data.camera()[100:228, 200:328].astype(float)
    for scene, frames in {"long": 9, "short": 3, "other": 2}.items():
        for n in range(frames):
            np.save(tmp_path / f"{scene}{n}.npy", (4 * rng.poisson(picture / 4)).astype(np.uint16))
            catalog.append(f"{scene}{n}.npy,{scene},burst")
    (tmp_path / "bursts.csv").write_text("\n".join(catalog))
    sensor = {"cfa": "mono", "iso": 800, "black_level": 0, "white_level": 4095}
    dndx.run(tmp_path / "bursts.csv", store := tmp_path / "store", camera="Camera", **sensor)
    call = ["validate", str(tmp_path / "out"), "--store", str(store), "--workers", "0"]
    result = CliRunner().invoke(main, [*call, "--scene", "long", "--scene", "short"])
    assert result.stdout.count("Table 2 of") == 2, result.output
    table = rows(tmp_path / "out" / "table2-pairs.csv")
    assert {(row["scene"], row["references"]) for row in table} == {("long", "8"), ("short", "2")}
    assert len(table) == 18
    for row in table:
        expected = 4 * picture.mean() / 4095**2 * (1 + 1 / int(row["references"]))
        # The default method smooths some of its references' noise away.
        tolerance = 0.25 if row["steps"] == "stored truth" else 0.08
        assert float(row["variance"]) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": 0}, "trials is 0"),
        ({"shape": (32, 512)}, "sides of 64"),
        ({"scene": "desk"}, "Give the store"),
        ({"blur": 0}, "blur is"),
        ({"only": ["figure6"]}, "no experiment"),
        ({"pictures": ["missing.png"]}, r"missing\.png"),
        ({"store": "missing.zarr"}, "no store at"),
        ({"store": "missing.zarr", "only": ["figure7"]}, "Only table2"),
    ],
)
def test_wrong_calls_are_refused_before_any_work(tmp_path, options, message):
    with pytest.raises(dndx.DndxError, match=message):
        dndx.validate(tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())
