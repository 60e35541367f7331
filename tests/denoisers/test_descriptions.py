"""What a network's file and its description say is followed. The answers are closed forms."""

import numpy as np
import pytest
from scipy.ndimage import uniform_filter

import dndx
from dndx.errors import DndxError, UsageError
from dndx.kernels.cfa import ColourFilter
from dndx.store.store import Store
from tests.denoisers.onnx_files import PLANES, describe, onnx, write
from tests.evaluation.known_pairs import add_pair

NOISY = np.random.default_rng(0).random((4, 41, 75), np.float32)
NLF = {"a": np.arange(1, 5) * 1e-3, "b": np.full(4, 1e-5), "sigma": np.full(4, 0.02)}
A = NLF["a"][:, None, None]
VARIANCE = A * NOISY + 1e-5
STEPS = np.array([0.1, 0.2, 0.3, 0.4])[:, None, None]
GAINS = np.array([2, 1, 1, 1.5])[:, None, None]
ADD = "out = Add(noisy, steps)"
SMALL = {"crops": 2, "crop_size": 48}


def assert_gives(spec, expected, **sensor):
    result = dndx.denoisers.get(spec)(NOISY, NLF, **sensor)
    np.testing.assert_allclose(result, expected, atol=2e-6)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "net.onnx"


@pytest.fixture
def store(tmp_path):
    add_pair(Store.open(tmp_path / "store", create=True))
    return tmp_path / "store"


@pytest.mark.parametrize("shape", ["n, y, x, 4", "1, 32, 32, 4"])
def test_a_file_whose_channels_come_last(path, shape):
    tensors = f"float[{shape}] noisy", f"float[{shape}] out"
    assert_gives(write(path, ADD, *tensors, steps=STEPS.ravel()), NOISY + STEPS)


@pytest.mark.parametrize(
    ("name", "keys", "told"),
    [
        ("variance", {}, VARIANCE),
        ("noiseVar", {}, VARIANCE),
        ("sigma", {}, np.sqrt(VARIANCE)),
        ("level", {"noise": "variance", "scale": 4}, 4 * VARIANCE),
        ("level", {"noise": "uniform"}, 0.02),
        ("shot_noise", {}, A),
    ],
)
def test_the_noise_is_told_as_the_input_is_named_or_described(path, name, keys, told):
    """Only where its name tells may the noise come first."""
    names = ("noisy", name) if keys else (name, "noisy")
    write(path, f"out = Add(noisy, {name})", ", ".join(f"{PLANES} {each}" for each in names))
    assert_gives(describe(path, **keys) if keys else path, NOISY + told)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"channels": "RGBG"}, NOISY + STEPS[[0, 1, 3, 2]]),
        ({"channels": "[G1, B, R, G2]"}, NOISY + STEPS[[2, 0, 3, 1]]),
        ({"scale": 255}, NOISY + STEPS / 255),
        ({"white_balance": "camera"}, NOISY + STEPS / GAINS),
        ({"white_balance": "[2, 1, 1.5]"}, NOISY + STEPS / GAINS),
        (
            {"white_balance": "[2, 1, 1.5, 1]", "channels": "rgbg"},
            NOISY + STEPS[[0, 1, 3, 2]] / GAINS,
        ),
        ({"gain": 2}, (NOISY + STEPS) / 2),
        ({"returns": "noise"}, -STEPS + 0 * NOISY),
        ({"output": "twice"}, 2 * NOISY),
        ({"output": 1}, 2 * NOISY),
    ],
)
def test_each_key_of_a_description(path, keys, expected):
    outputs = f"{PLANES} out, {PLANES} twice"
    write(path, f"{ADD} twice = Add(noisy, noisy)", outputs=outputs, steps=STEPS)
    assert_gives(describe(path, **keys), expected, white_balance=GAINS.ravel())


@pytest.mark.parametrize("learned", ["RGGB", "BGGR", "GRBG", "GBRG"])
@pytest.mark.parametrize("sensor", ["RGGB", "BGGR", "GRBG", "GBRG"])
def test_a_network_sees_a_mosaic_of_the_layout_that_it_learned_on(tmp_path, sensor, learned):
    """It gets the sensor pixels' own numbers, which are neighbours only in the right layout."""
    (tmp_path / "layout_net.py").write_text("def net(x): seen.append(x[0]); return x\nseen = []")
    spec = tmp_path / "net.yaml"
    spec.write_text(f"model: layout_net:net\nbayer: {learned}")
    network, cfa = dndx.denoisers.get(spec), ColourFilter.parse(sensor)
    planes = cfa.split(np.arange(16 * 24, dtype=np.float32).reshape(16, 24))
    np.testing.assert_array_equal(network(planes, NLF, cfa=cfa), planes)
    mosaic = ColourFilter.parse(learned).merge(network.source.__globals__["seen"][-1])
    assert set(np.abs(np.diff(mosaic, axis=0)).flat) == {24}
    assert set(np.abs(np.diff(mosaic, axis=1)).flat) == {1}


def test_a_frame_is_mirrored_for_a_network_and_back_unless_it_is_native(path, store):
    weights = np.zeros((4, 1, 3, 3))
    weights[..., 1, 1:] = 0.5  # with the neighbour to the right
    write(path, "out = Conv<pads=[1,1,1,1], group=4>(noisy, weights)", weights=weights)
    pair = dndx.open_pairs(store).isel(pair=0)  # GRBG
    noisy = pair.noisy.values
    for spec, side in ((path, 1), (describe(path, bayer="native"), -1)):
        result = dndx.denoise(pair.noisy, spec, noise=pair).values
        expected = (noisy + np.roll(noisy, side, 2)) / 2
        np.testing.assert_allclose(result[..., 1:-1], expected[..., 1:-1], atol=1e-6)


def test_a_network_that_demosaics_to_camera_rgb_is_scored_on_the_sensors_own_sites(path, store):
    """It gives each site of an RGGB mosaic its own value, and the two other colours 0.9."""
    weights, bias = np.zeros((12, 4, 1, 1)), np.full(12, 0.9)
    for site, colour in enumerate([0, 1, 1, 2]):
        weights[4 * colour + site, site], bias[4 * colour + site] = 1, 0
    body = 'deep = Conv(noisy, w, b) out = DepthToSpace<blocksize=2, mode="CRD">(deep)'
    write(path, body, outputs="float[n, 3, h, w] out", w=weights, b=bias)
    spec = describe(path, returns="rgb")
    result = dndx.benchmark(store, {"net": spec}, spaces="raw", **SMALL)
    assert not result.failures
    np.testing.assert_allclose(*result.scores.psnr.sel(denoiser=["net", "noisy"]), atol=1e-4)


@pytest.mark.parametrize("whole_frame", [False, True])
def test_a_network_like_sids_is_scored_on_srgb(tmp_path, whole_frame):
    """Channels last, R, G, B, G, and a finished picture at twice the size."""
    add_pair(Store.open(store := tmp_path / "store", create=True), cfa="RGGB")
    (tmp_path / "sid_net.py").write_text(
        "from dndx.pipeline.scoring.crops import Convention, PairReader\n"
        "from dndx.store.pairs import read_pairs, Store\n"
        f"store = Store.open({str(store)!r})\n"
        "colour = PairReader(store, read_pairs(store)[0], Convention.of()).colour\n"
        "def net(x): return colour.render(x[0].transpose(2, 0, 1)[[0, 1, 3, 2]])[None]\n"
    )
    spec = tmp_path / "sid.yaml"
    spec.write_text("model: sid_net:net\nlayout: nhwc\nchannels: RGBG\nreturns: srgb")
    options = {"whole_frame": True} if whole_frame else SMALL
    result = dndx.benchmark(store, {"net": spec}, **options)
    assert not result.failures
    psnr = result.scores.psnr.sel(applied_on="raw", denoiser=["net", "noisy"])
    np.testing.assert_allclose(*psnr.sel(evaluated_on="srgb"), atol=0.02, equal_nan=False)
    assert psnr.sel(denoiser="net", evaluated_on="raw").isnull().all()
    with pytest.raises(UsageError, match="can only be scored"):
        dndx.denoise(NOISY, spec)


def test_a_described_function_of_the_kit_gets_its_scale(tmp_path):
    (tmp_path / "kit_net.py").write_text("def f(noisy, nlf): return noisy + nlf['sigma'] + 1")
    (tmp_path / "net.yaml").write_text("model: kit_net:f\nscale: 255")
    assert_gives(tmp_path / "net.yaml", NOISY + 0.02 + 1 / 255)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("out = Dropout(noisy, half, yes)", "dropout"),
        (
            "out, m, v = BatchNormalization<training_mode=1>(noisy, ones, ones, ones, ones)",
            "batch normalisation",
        ),
    ],
)
def test_an_export_in_training_mode_is_refused(path, store, body, words):
    write(path, body, half=0.5, yes=True, ones=np.ones(4))
    with pytest.raises(DndxError, match=f"training mode, in which its {words}"):
        dndx.benchmark(store, path)
    assert_gives(write(path, "out = Dropout(noisy, half, no)", half=0.5, no=False), NOISY)


def test_metadata_with_the_key_location_is_no_file_of_weights(path):
    body = "out = Conv<pads=[1,1,1,1], group=4>(noisy, weights)"
    model = onnx.load(write(path, body, weights=np.full((4, 1, 3, 3), 1 / 9)))
    onnx.helper.set_model_props(model, {"location": "Darmstadt"})
    onnx.save(model, path)
    assert_gives(path, uniform_filter(NOISY, 3, mode="constant", axes=(1, 2)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scale: 255", "names no model"),
        ("model: net.onnx\nchanels: RGBG", "unknown key 'chanels'"),
        ("model: net.onnx\nchannels: RGBB", "`channels` cannot be 'RGBB'"),
        ("model: net.onnx\nscale: 0", "`scale` cannot be 0"),
        ("model: absent.onnx", r"no file .*absent\.onnx"),
        ("model: [", r"net\.yaml"),
    ],
)
def test_a_wrong_description_is_named_with_its_cause(tmp_path, text, message):
    (tmp_path / "net.yaml").write_text(text)
    with pytest.raises(DndxError, match=message):
        dndx.denoisers.get(tmp_path / "net.yaml")


def test_an_edit_of_the_description_voids_the_scores_and_both_files_travel(path, store, client):
    write(path, ADD, steps=STEPS / 100)
    options = {"spaces": "raw", **SMALL}
    assert dndx.benchmark(store, describe(path), **options).computed == 2
    assert dndx.benchmark(store, describe(path), **options).kept == 2
    assert dndx.benchmark(store, describe(path, scale=2), **options).computed == 2
    lazy = dndx.denoise(dndx.open_pairs(store).noisy, describe(path, scale=2), noise=(1e-3, 1e-5))
    path.unlink()
    path.with_suffix(".yaml").unlink()
    added = (lazy - dndx.open_pairs(store).noisy).mean(["pair", "y", "x"])
    np.testing.assert_allclose(added, STEPS.ravel() / 200, rtol=1e-3)
