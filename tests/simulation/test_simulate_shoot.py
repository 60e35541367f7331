import json

import numpy as np
import pytest
import rawpy
from click.testing import CliRunner
from PIL import Image

from dndx import DndxError, simulate
from dndx.cli.app import main
from dndx.kernels.cfa import ColourFilter
from tests.simulation.answers import read_arrays

SMALL = {"shape": (96, 144)}


def read(path, cfa="RGGB"):
    with rawpy.imread(str(path)) as raw:
        black = raw.black_level_per_channel[0]
        mosaic = (raw.raw_image_visible.astype(float) - black) / (raw.white_level - black)
        return ColourFilter.parse(cfa).split(mosaic), raw.other


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.dng")}


def test_the_files_obey_their_answer(tmp_path):
    options = {"shift": (2, 0), "drift": 0, "exposure_ratio": 2, "camera": "nexus-6p"}
    simulate(tmp_path, ["photograph"], isos=[400, 1600], shape=(192, 288), **options)
    scene = tmp_path / "photograph-1"
    reference, long = read(scene / "photograph-1-reference.dng", "GBRG")
    for answer in json.loads((scene / "answer.json").read_text())["frames"][1:]:
        noisy, short = read(scene / f"{answer['name']}.dng", "GBRG")
        latent = read_arrays(tmp_path, scene.name, answer["name"])["latent"]
        ratio = long.iso_speed * long.shutter_speed / (short.iso_speed * short.shutter_speed)
        assert ratio == pytest.approx(2)
        sigma = np.sqrt(answer["beta1"][0] * latent + answer["beta2"][0])
        assert ((noisy - latent) / sigma)[latent < 0.8].std() == pytest.approx(1, abs=0.015)
        kept = reference[:, :-1] < 0.9
        line = np.polyfit(latent[:, 1:][kept], reference[:, :-1][kept], 1)
        assert 1 / line[0] == pytest.approx(answer["alpha1"], rel=0.002)
        assert -line[1] / line[0] == pytest.approx(answer["alpha2"], abs=5e-5)


def test_a_second_run_gives_the_same_files_on_a_cluster_too(tmp_path, request):
    simulate(tmp_path, **SMALL)
    first = contents(tmp_path)
    assert len(set(first.values())) == 6
    request.getfixturevalue("client")
    assert not simulate(tmp_path, ["photograph", "chart", "photograph"], **SMALL).failures
    assert first.items() < contents(tmp_path).items()


def test_a_users_files_are_never_replaced(tmp_path):
    (tmp_path / "chart-1").mkdir()
    (tmp_path / "chart-1" / "mine.dng").write_text("precious")
    shoot = simulate(tmp_path, ["chart", "flat", "missing.png"], **SMALL)
    assert [failure.item for failure in shoot.failures] == ["chart-1", "missing-1"]
    assert (tmp_path / "chart-1" / "mine.dng").read_text() == "precious"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["chart-1", "flat-1"]


def test_a_recipe_shares_options_and_finds_its_pictures(tmp_path):
    Image.new("RGB", (40, 30), "orange").save(tmp_path / "wall.png")
    (tmp_path / "shoot.yaml").write_text(
        "shape: [48, 72]\nisos: [3200, 3200]\n"
        "scenes:\n- {scene: wall.png, references: 2}\n- {name: fuji, cfa: xtrans, isos: [800]}\n"
    )
    shoot = simulate(tmp_path / "out", recipe=tmp_path / "shoot.yaml")
    assert [frame["name"] for frame in shoot.frames] == [
        *("wall-1-reference-1", "wall-1-reference-2", "wall-1-iso3200-1", "wall-1-iso3200-2"),
        *("fuji-reference", "fuji-iso800"),
    ]
    assert read_arrays(tmp_path / "out", "fuji", "fuji-iso800")["latent"].shape == (36, 8, 12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"isos": [100]}, "makes no pair"),
        ({"camera": "leica"}, "neither a camera file"),
        ({"name": "../up"}, "name is '../up'"),
        ({"name": "same"}, "Several scenes"),
        ({"rotaton": 1}, "rotaton"),
        ({"hot_pixels": 5}, "hot_pixels is 5"),
    ],
)
def test_wrong_options_write_nothing(tmp_path, options, message):
    with pytest.raises(DndxError, match=message):
        simulate(tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_the_command_prints_the_answer(tmp_path):
    call = ["simulate", str(tmp_path), "--scene", "0.3", "--count", "2", "--shape", "48x64"]
    result = CliRunner().invoke(main, [*call, "--iso", "1600", "--gain", "1.1", "--json"])
    noisy = [frame for frame in json.loads(result.stdout)["frames"] if frame["role"] == "noisy"]
    assert [(frame["scene"], frame["alpha1"]) for frame in noisy] == [
        ("flat-1", 1.1),
        ("flat-2", 1.1),
    ]
    green = read(tmp_path / "flat-1" / "flat-1-iso1600.dng")[0][1]
    assert green.mean() == pytest.approx(0.33, rel=0.01)
    assert CliRunner().invoke(main, [*call, "--shape", "big"]).exit_code == 2
