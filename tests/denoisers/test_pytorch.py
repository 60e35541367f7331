"""Modules and saved programs, against PyTorch itself. The README's test command skips these."""

import shutil
import time

import dask
import dask.array as da
import numpy as np
import pytest

import dndx
from dndx.errors import DndxError
from dndx.store.store import Store
from tests.evaluation.known_pairs import add_pair

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:.*(torch.jit|weight_norm).*deprecated")

PLANES = np.random.default_rng(0).random((4, 48, 80), np.float32)
NLF = {"a": np.full(4, 1e-3), "b": np.full(4, 1e-5), "sigma": np.full(4, 0.02)}
SIGMA = np.sqrt(1e-3 * PLANES + 1e-5)
SMALL = {"crops": 2, "crop_size": 48, "spaces": "raw"}


class UNet(torch.nn.Module):
    """Its sides must be multiples of 16, and it gives other results in training."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.down = torch.nn.Conv2d(4, 4, 16, stride=16)
        self.up = torch.nn.ConvTranspose2d(4, 4, 16, stride=16)
        self.dropout = torch.nn.Dropout()

    def forward(self, x):
        return x + 0.01 * self.up(self.dropout(self.down(x)))


class WithNoiseMap(torch.nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.mix = torch.nn.Conv2d(4 + channels, 4, 3, padding=1)

    def forward(self, x, level):
        return self.mix(torch.cat([x, level], 1)), level


def direct(module, *arrays):
    with torch.no_grad():
        result = module.eval()(*(torch.from_numpy(array)[None] for array in arrays))
    return (result[0] if isinstance(result, tuple) else result)[0].numpy()


@pytest.fixture
def store(tmp_path):
    add_pair(Store.open(tmp_path / "store", create=True))
    return tmp_path / "store"


@pytest.mark.parametrize("form", ["module", "script.pt", "program.pt2", "named"])
def test_every_form_gives_what_pytorch_gives_and_pads_other_sizes(form, tmp_path):
    module, spec = UNet(), tmp_path / form
    if form == "script.pt":
        torch.jit.script(module).save(spec)
    elif form == "program.pt2":
        torch.export.save(torch.export.export(module.eval(), (torch.zeros(1, 4, 48, 80),)), spec)
    else:
        (tmp_path / "lab_net.py").write_text(f"from {__name__} import UNet\nnet = UNet()")
        spec = module if form == "module" else f"{tmp_path}/lab_net.py:net"
    denoiser = dndx.denoisers.get(spec)
    whole, part = denoiser(PLANES, NLF), denoiser(PLANES[:, :35, :71], NLF)
    assert module.training == (form != "program.pt2")
    np.testing.assert_allclose(whole, direct(module, PLANES), atol=1e-6)
    assert part.shape == (4, 35, 71)
    np.testing.assert_allclose(part[:, :32, :64], whole[:, :32, :64], atol=1e-6)


@pytest.mark.parametrize("channels", [1, 4])
def test_a_second_argument_gets_the_noises_deviation(channels):
    module = WithNoiseMap(channels)
    sigma = SIGMA if channels == 4 else np.sqrt(np.mean(SIGMA**2, 0, keepdims=True))
    for spec in (module, torch.jit.script(module)):
        result = dndx.denoisers.get(spec)(PLANES, NLF)
        np.testing.assert_allclose(result, direct(module, PLANES, sigma), atol=1e-6)


class Keywords(torch.nn.Module):
    def forward(self, x, *, variance, strength=2):
        return {"features": x.mean(1), "picture": x + strength * variance}


def test_keyword_inputs_are_told_what_their_names_say(tmp_path):
    example = (torch.zeros(1, 4, 48, 80),), {"variance": torch.ones(1, 4, 48, 80), "strength": 2}
    torch.export.save(torch.export.export(Keywords(), *example), tmp_path / "net.pt2")
    for spec in (Keywords(), tmp_path / "net.pt2"):
        result = dndx.denoisers.get(spec)(PLANES, NLF)
        np.testing.assert_allclose(result, PLANES + 2 * SIGMA**2, atol=1e-6)


def test_a_program_with_a_largest_size_gets_tiles(tmp_path):
    module = torch.nn.Conv2d(4, 4, 3, padding=1)
    sides = {2: torch.export.Dim("y", min=8, max=40), 3: torch.export.Dim("x", min=8, max=40)}
    program = torch.export.export(module, (torch.zeros(1, 4, 16, 24),), dynamic_shapes=(sides,))
    torch.export.save(program, tmp_path / "net.pt2")
    result = dndx.denoisers.get(tmp_path / "net.pt2")(PLANES, NLF)
    np.testing.assert_allclose(result, direct(module, PLANES), atol=1e-6)


def test_a_network_that_takes_gradients_inside_itself():
    class GradientStep(torch.nn.Module):
        def forward(self, x):
            energy = x.requires_grad_().square().sum() / 20
            return x - torch.autograd.grad(energy, x)[0]

    np.testing.assert_allclose(dndx.denoisers.get(GradientStep())(PLANES, NLF), 0.9 * PLANES, 1e-6)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("layer", [torch.nn.Dropout(), torch.nn.BatchNorm2d(4)], ids=repr)
def test_an_export_in_training_mode_is_refused(layer):
    example = (torch.rand(1, 4, 48, 80),)
    for export in (torch.export.export, lambda *both: torch.jit.trace(*both, check_trace=False)):
        with pytest.raises(DndxError, match=r"training mode.*model\.eval\(\)"):
            dndx.denoisers.get(export(layer.train(), example))(PLANES, NLF)
        result = dndx.denoisers.get(export(layer.eval(), example))(PLANES, NLF)
        np.testing.assert_allclose(result, direct(layer, PLANES), atol=1e-6)


def test_a_module_that_keeps_state_is_called_one_at_a_time(store, monkeypatch):
    class Stateful(torch.nn.Module):
        def forward(self, x):
            self.skip = x
            time.sleep(0.01)
            return self.skip

    monkeypatch.setattr("dndx.cluster.executors.CPU_COUNT", 4)
    with dask.config.set(num_workers=4):
        result = dndx.benchmark(store, Stateful(), crops=6, crop_size=32, spaces="raw")
    assert not result.failures
    np.testing.assert_allclose(*result.scores.psnr, atol=1e-4)


CHECKPOINT = """
from pathlib import Path
import torch
from published.model import Net

def build():
    net = Net(4, 4, 1)
    net.load_state_dict(torch.load(Path(__file__).parent / "weights.pth", weights_only=True))
    return net
"""


def test_a_checkpoint_and_its_code_reach_a_worker_that_cannot_see_them(tmp_path, client):
    (folder := tmp_path / "lab" / "published").mkdir(parents=True)
    (folder / "model.py").write_text("import torch\nclass Net(torch.nn.Conv2d): pass")
    (tmp_path / "lab/published_net.py").write_text(CHECKPOINT)
    (tmp_path / "lab/net.yaml").write_text("model: published_net:build\nscale: 255")
    weights = {"weight": torch.eye(4)[..., None, None], "bias": torch.ones(4)}
    torch.save(weights, tmp_path / "lab/weights.pth")
    lazy = dndx.denoise(da.from_array(PLANES), tmp_path / "lab/net.yaml", noise=(1e-3, 1e-5))
    shutil.rmtree(tmp_path / "lab")
    np.testing.assert_allclose(lazy, PLANES + 1 / 255, atol=1e-6)


def test_a_module_written_for_the_dnd_kit_is_still_called_with_arrays():
    class Kit(torch.nn.Module):
        def forward(self, noisy, info):
            return noisy.astype(float) * info["sigma"]

    module = Kit()
    assert dndx.denoisers.get(module) is module


def test_weights_that_a_hook_computes():
    module = torch.nn.utils.weight_norm(torch.nn.Conv2d(4, 4, 1))
    result = dndx.denoisers.get(module)(PLANES, NLF)
    np.testing.assert_allclose(result, direct(module, PLANES), atol=1e-6)


def test_a_module_is_scored_anew_after_a_step_of_training(store):
    module = torch.nn.Sequential(UNet())
    assert dndx.benchmark(store, module, **SMALL).computed == 2
    assert dndx.benchmark(store, module, **SMALL).kept == 2
    with torch.no_grad():
        module[0].up.bias += 0.01
    assert dndx.benchmark(store, module, **SMALL).computed == 2


def test_a_module_is_loaded_once_a_worker(store, tmp_path, client):
    log = tmp_path / "loads"

    class Logged(torch.nn.Identity):
        def eval(self):
            with log.open("a") as file:
                print(__import__("os").getpid(), file=file)

    result = dndx.benchmark(store, Logged(), crops=4, crop_size=32)
    assert (result.computed, result.failures) == (12, [])
    workers = log.read_text().split()
    assert 1 <= len(workers) == len(set(workers)) <= 2


def test_weights_without_a_network_and_an_absent_device_say_what_to_do(store, tmp_path):
    torch.save(UNet().state_dict(), tmp_path / "weights.pt")
    with pytest.raises(DndxError, match=r"weights\.pt is no PyTorch program.*torch\.export\.save"):
        dndx.benchmark(store, tmp_path / "weights.pt")
    with pytest.raises(DndxError, match="cannot be loaded on the device cuda:99"):
        dndx.benchmark(store, UNet(), device="cuda:99")


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_data_loader_forks_after_the_parent_has_read_the_store(store):
    dndx.open_pairs(store).noisy.mean().compute()
    patches = dndx.Patches(store, 32, count=8, flips=True)
    expected = np.stack([item["noisy"] for item in patches])
    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 300}
    batches = torch.utils.data.DataLoader(patches, batch_size=4, **options)
    np.testing.assert_array_equal(torch.cat([batch["noisy"] for batch in batches]), expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@pytest.mark.parametrize("form", ["module", "script.pt", "trace.pt", "program.pt2"])
def test_a_gpu_gives_the_scores_of_the_cpu(store, tmp_path, form, client):
    module, spec, example = UNet().eval(), tmp_path / form, (torch.zeros(1, 4, 48, 80),)
    if form == "module":
        spec = module
    elif form == "program.pt2":
        torch.export.save(torch.export.export(module, example), spec)
    else:
        (torch.jit.script(module) if "script" in form else torch.jit.trace(module, example)).save(
            spec
        )
    on_cpu, on_gpu = (
        dndx.benchmark(store, {"net": spec}, device=device, force=True, **SMALL)
        for device in ("cpu", "cuda:0")
    )
    assert (on_gpu.computed, on_gpu.failures) == (2, [])
    assert any(client.run(lambda: torch.cuda.max_memory_allocated()).values())
    np.testing.assert_allclose(on_gpu.scores.psnr, on_cpu.scores.psnr, atol=0.01)
    assert next(module.parameters()).device.type == "cpu"
