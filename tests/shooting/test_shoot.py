"""`dndx shoot`, through the real libgphoto2, against a simulated camera on loopback."""

import errno
import io
import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

import dndx
from dndx.cli.app import main
from dndx.shooting.camera import Camera
from dndx.simulation.pair import latent_psnr
from tests.shooting import ptpip
from tests.simulation.answers import read_arrays

pytest.importorskip("gphoto2", reason="libgphoto2 has no wheel for this system")
SCENE = "lamp 50%"


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """Its references took 1/2 s, and its noisy frame 1/64 s at ISO 3200."""
    folder = tmp_path_factory.mktemp("simulated")
    return dndx.simulate(folder, ["photograph"], isos=[3200], references=6, shape=(256, 384))


@pytest.fixture
def rig(simulated, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # libgphoto2 keeps its settings there
    monkeypatch.setattr("dndx.shooting.camera._SECONDS_BUSY", 0.3)
    monkeypatch.setattr("dndx.shooting.camera._SECONDS_TO_SETTLE", 0.5)
    references = sorted(simulated.folder.glob("*/*reference*.dng"))
    (noisy,) = simulated.folder.glob("*/*iso3200.dng")

    def render(iso, seconds):
        frame = references[len(camera.shots) % len(references)] if iso == 100 else noisy
        return {".DNG": frame.read_bytes()}

    camera, folder = ptpip.Camera(render), tmp_path / "shoot"
    with ptpip.on_loopback(camera) as port:

        def shoot(*options, iso=3200, exposure="1/2", scene=SCENE):
            words = ["shoot", folder, "--exposure", exposure, "--iso", iso, "--scene", scene]
            return command(*words, "--port", port, *options)

        yield SimpleNamespace(camera=camera, folder=folder, port=port, shoot=shoot)


def command(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def frames(rig, scene=SCENE):
    return sorted(path.name for path in (rig.folder / scene).glob("[!.]*"))


def is_set_back(camera):
    return (camera.values[ptpip.ISO], camera.values[ptpip.TIME]) == (400, 80)


def the_error(result):
    assert result.exit_code == 1
    (error,) = [line for line in result.stderr.splitlines() if line.startswith("Error")]
    return error


def test_a_shoot_ends_in_a_good_pair_that_can_be_scored(rig, simulated, tmp_path):
    result = rig.shoot("--json")
    assert result.exit_code == 0, result.stderr
    assert rig.camera.shots == [(100, 0.5)] * 4 + [(3200, 0.0166)]
    (told,) = json.loads(result.stdout)["pairs"]
    assert (told["scene"], told["verdict"], len(told["references"])) == (SCENE, "good", 4)
    assert is_set_back(rig.camera)
    assert len(rig.camera.card) == 5
    assert os.fstat(0)
    store = tmp_path / "shoot.zarr"
    assert command("run", rig.folder, store, "--workers=0").exit_code == 0
    pair = dndx.open_pairs(store).sel(scene=SCENE).compute()
    answer = simulated.frames[-1]
    latent = read_arrays(simulated.folder, answer["scene"], answer["name"])["latent"]
    truth, noisy = (
        latent_psnr(pair[n].values, latent, pair.valid.values) for n in ("ground_truth", "noisy")
    )
    assert truth > noisy + 8
    scored = command(
        "benchmark", store, "--denoiser=bm3d", "--space=vst", "--crops=1", "--workers=0"
    )
    assert scored.exit_code == 0
    assert np.isfinite(dndx.open_scores(store).psnr.sel(denoiser="bm3d")).any()
    assert rig.shoot().exit_code == 0
    assert len(rig.camera.shots) == 5


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({}, {"iso": 2500}, "no ISO 2500. It has 100, 200"),
        ({}, {"exposure": 8}, "no time near 8 s"),
        ({ptpip.MODE: 3}, {}, "mode A"),
        ({ptpip.ISO: 65535}, {}, "Auto ISO"),
    ],
)
def test_what_the_camera_cannot_do_stops_it_before_the_first_frame(rig, values, options, message):
    rig.camera.values |= values
    assert message in the_error(rig.shoot(**options))
    assert not rig.camera.shots
    assert not rig.folder.exists()


@pytest.mark.parametrize("scene", ["../up", ".hidden", "a.zarr", "100CANON", "/root", "书" * 90])
def test_a_name_that_would_not_come_back_is_refused(rig, scene):
    assert rig.shoot(scene=scene).exit_code == 2
    assert not rig.camera.shots


def test_a_setting_that_the_camera_passes_over_is_seen(rig):
    rig.camera.before = lambda operation: ptpip.OK if operation == ptpip.SET else None
    assert "set iso to 100, and shows 400" in the_error(rig.shoot())
    assert not rig.camera.shots


def test_a_frame_with_other_tags_is_put_aside(rig):
    assert "has ISO 3200 and 1/64 s, where the plan has ISO 1600" in the_error(rig.shoot(iso=1600))
    assert len(frames(rig)) == 4
    assert len(list((rig.folder / SCENE).glob(".*/*.dng"))) == 1
    assert is_set_back(rig.camera)


def test_frames_of_another_plan_are_not_mixed_in_or_replaced(rig):
    rig.shoot("--references=1")
    before = {path: path.read_bytes() for path in rig.folder.rglob("*.dng")}
    assert "of another shoot" in the_error(rig.shoot(exposure="1/4"))
    assert {path: path.read_bytes() for path in rig.folder.rglob("*.dng")} == before


@pytest.mark.parametrize("has_raw", [True, False])
def test_a_jpeg_is_passed_over(rig, has_raw):
    raw = rig.camera.render
    rig.camera.render = lambda *shot: {".JPG": b"\xff\xd8"} | (raw(*shot) if has_raw else {})
    result = rig.shoot("--references=1")
    if has_raw:
        assert frames(rig) == ["iso100-1.dng", "iso3200-1.dng"], result.stderr
    else:
        assert "record raw" in the_error(result)


@pytest.mark.parametrize("fault", ["cable", "busy", "disk", "Ctrl-C"])
def test_after_a_fault_the_frames_stay_and_the_same_command_goes_on(rig, fault, monkeypatch):
    def strike(operation):
        if len(rig.camera.shots) == 3 and operation == ptpip.GET:
            if fault == "cable":
                raise ConnectionError
            if fault == "Ctrl-C":
                os.kill(os.getpid(), signal.SIGINT)
        is_busy = fault == "busy" and len(rig.camera.shots) == 2 and operation == ptpip.CAPTURE
        return ptpip.BUSY if is_busy else None

    def write(path, content, write=Path.write_bytes):
        if fault == "disk" and len(rig.camera.shots) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    rig.camera.before = strike
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write)
        result = rig.shoot()
    if fault == "Ctrl-C":
        assert result.exit_code == 130
    else:
        assert {"cable": "cable", "busy": "busy", "disk": "No space"}[fault] in the_error(result)
    assert frames(rig) == ["iso100-1.dng", "iso100-2.dng"]
    assert len(rig.camera.card) == len(rig.camera.shots)
    assert is_set_back(rig.camera) or fault == "cable"
    rig.camera.before, taken = lambda operation: None, len(rig.camera.shots)
    assert rig.shoot().exit_code == 0
    assert (len(frames(rig)), len(rig.camera.shots)) == (5, taken + 3)


def test_closing_the_camera_spares_the_standard_input_and_other_threads_files(rig):
    before, camera, reading = os.fstat(0), Camera(rig.port, None), []

    def read_later(file):
        with file:
            time.sleep(0.1)
            return file.read()

    def leave(connection=camera._camera):
        connection.exit()
        reading.append(pool.submit(read_later, Path(__file__).open("rb")))  # noqa: SIM115

    camera._camera = SimpleNamespace(exit=leave)
    with ThreadPoolExecutor() as pool:
        camera.close()
    assert reading[0].result() == Path(__file__).read_bytes()
    assert os.path.samestat(os.fstat(0), before)


def test_no_camera_is_an_error(rig):
    with ptpip.socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = "ptpip:127.0.0.1:{0}:{0}".format(closed.getsockname()[1])
        assert "No camera answers" in the_error(rig.shoot("--port", port))
    assert "model 'Brownie'" in rig.shoot("--model", "Brownie").stderr


def test_at_a_terminal_it_offers_more_references_and_the_next_scene(rig, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("\nm\n\n.no\nshelf\n\nq\n"))
    result = dndx.shoot(
        rig.folder, 0.5, [3200], scenes="desk", references=1, port=rig.port, ask=True
    )
    told = [(pair["scene"], len(pair["references"])) for pair in result.pairs]
    assert told == [("desk", 3), ("shelf", 1)]
    assert len(result.files) == 6
