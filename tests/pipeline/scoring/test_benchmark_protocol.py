"""What a denoiser is given, and how its result is scored."""

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import dndx
from dndx.errors import DndxError
from dndx.evaluation.protocol import ROWS
from dndx.kernels import flags
from dndx.pipeline.scoring.crops import read_samples
from dndx.store.pairs import read_pairs
from tests.evaluation.known_pairs import add_pair, blur

SMALL = {"crops": 2, "crop_size": 48}


def rows_of(scores):
    known = scores.psnr.notnull().all("crop").to_series()
    return set(known[known].index)


def window(array, crop, step):
    top, left, side = int(crop.top) // step, int(crop.left) // step, int(crop.height) // step
    return array.isel(y=slice(top, top + side), x=slice(left, left + side)).values.clip(0, 1)


def test_scores_equal_scikit_image_on_the_stored_pixels(store):
    dndx.benchmark(store, blur, **SMALL)
    scores = dndx.open_scores(store)
    assert scores.psnr.dims == ("denoiser", "applied_on", "evaluated_on", "crop")
    assert scores.psnr.chunks
    assert "Gaussian window" in scores.attrs["ssim"]
    assert rows_of(scores.sel(denoiser="blur")) == set(ROWS)
    crop = scores.sel(denoiser="blur", scene="yard").isel(crop=1)
    pair = dndx.open_pairs(store, scene="yard").isel(pair=0)
    noisy, truth = window(pair.noisy, crop, 2), window(pair.ground_truth, crop, 2)
    planes = [(t, blur(n, None)) for t, n in zip(truth, noisy, strict=True)]
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    raw = crop.sel(applied_on="raw", evaluated_on="raw")
    psnr = np.mean([peak_signal_noise_ratio(*p, data_range=1) for p in planes])
    ssim = np.mean([structural_similarity(*p, **options) for p in planes])
    assert (float(raw.psnr), float(raw.ssim)) == pytest.approx((psnr, ssim), abs=1e-4)
    noisy, truth = (
        window(dndx.to_srgb(p), crop, 1) for p in (pair.noisy.clip(0), pair.ground_truth)
    )
    errors = np.square(blur(noisy, None) - truth)[1:-1, 1:-1].mean(axis=(0, 1))
    srgb = crop.sel(applied_on="srgb", evaluated_on="srgb")
    assert float(srgb.psnr) == pytest.approx(np.mean(-10 * np.log10(errors)), abs=1e-4)


def test_calls_are_those_of_the_dnd_kit(empty):
    pair, calls = add_pair(empty, shape=(128, 128)), []

    def spy(noisy, nlf):
        calls.append((noisy.copy(), dict(nlf)))
        noisy[:] = nlf["sigma"] = 0  # kit denoisers may write to both
        return noisy

    for space in ("raw", "vst", "srgb"):
        dndx.benchmark(empty, {space: spy}, spaces=space, crops=1, crop_size=128)
    assert [noisy.shape for noisy, _ in calls] == [(64, 64)] * 8 + [(128, 128, 3)]
    assert all(n.dtype == np.float32 and n.min() >= 0 and n.max() <= 1 for n, _ in calls)
    assert all(type(value) is float for _, nlf in calls for value in nlf.values())
    for channel, (noisy, nlf) in enumerate(calls[:4]):
        assert (nlf["a"], nlf["b"]) == pytest.approx(pair.noise[channel] * (1 + channel / 100))
        assert nlf["sigma"] == pytest.approx(np.std(noisy - pair.latent[channel]), rel=1e-4)
    flat, nlf = calls[4]
    slope, offset = np.polyfit(np.sqrt(calls[0][0] / 2e-3 + 3 / 8 + 2.5).ravel(), flat.ravel(), 1)
    latent = slope * np.sqrt(pair.latent[0] / 2e-3 + 3 / 8 + 2.5) + offset
    unclipped = pair.latent[0] > 0.03
    assert nlf["sigma"] == pytest.approx(np.std((flat - latent)[unclipped]), rel=0.05)
    assert (nlf["a"], nlf["b"]) == (0, pytest.approx(nlf["sigma"] ** 2))


def test_all_channels_at_once_and_planes_only_score_alike(store, caplog):
    @dndx.denoisers.all_channels
    def network(noisy, nlf):
        assert nlf["sigma"].shape == nlf["a"].shape == noisy.shape[:1]
        return np.stack([blur(plane, None) for plane in noisy])

    def grey(noisy, nlf):
        height, width = noisy.shape
        return blur(noisy, nlf).reshape(height, width)

    result = dndx.benchmark(store, [blur, network, grey], **SMALL)
    assert not result.failures
    for name in ("network", "grey"):
        np.testing.assert_allclose(*result.scores.psnr.sel(denoiser=[name, "blur"]), atol=1e-4)
    assert "grey raised on a colour picture" in caplog.text


def test_invalid_pixels_do_not_count(empty):
    invalid = np.zeros((4, 32, 32), np.uint8)
    invalid[:, 5::9, 4::7] = flags.DEFECT
    add_pair(empty, shape=(64, 64), flags=invalid)

    def spoilt(noisy, nlf):
        return np.where(invalid[0], 1, noisy)

    scores = dndx.benchmark(empty, spoilt, spaces="raw", crop_size=64).scores
    for metric in ("psnr", "ssim"):
        values = scores[metric].sel(applied_on="raw").values
        assert np.isfinite(values).all()
        assert values[1] == pytest.approx(values[0], abs=1e-6)


def test_every_kind_of_sensor_in_one_store(empty, caplog):
    for seed, cfa in enumerate(["BGGR", "xtrans", "quad", "GM/CY/MG/CY", "mono"]):
        add_pair(empty, f"s{seed}", cfa=cfa, camera=cfa, shape=(120, 120), seed=seed)
    add_pair(empty, "s5", camera="colourless", colour=False)
    add_pair(empty, "s6", camera="given", method="given", seed=1)
    add_pair(empty, "s7", camera="tiny", shape=(24, 64))
    result = dndx.benchmark(empty, "bm3d", spaces=["vst", "srgb"], crops=1)
    assert not result.failures
    assert "s7/shot: no crop fits" in caplog.text
    assert "s0/shot: no crop of 512 pixels fits on valid truth; using 1 crop of 64 x" in caplog.text
    for camera in set(result.scores.camera.values):
        scores = dndx.open_scores(empty, camera=camera).compute()
        is_grey = camera in ("mono", "colourless")
        assert len(rows_of(scores.sel(denoiser="bm3d"))) == (1 if is_grey else 3)
        assert (f"{camera} has no colour data" in caplog.text) == is_grey
        gain = scores.psnr.sel(denoiser="bm3d") - scores.psnr.sel(denoiser="noisy")
        # These filters' planes sample the scene so sparsely that BM3D need not gain in raw.
        assert (gain.sel(evaluated_on="srgb") if camera in ("xtrans", "quad") else gain).min() > 0
        assert scores.psnr_corrected.isnull().all() == (camera == "given")
    assert result.scores.sizes["crop"] == 7
    for pair in read_pairs(empty)[:-2]:
        if samples := read_samples(empty, pair):
            errors = [
                np.mean((picture.astype(float) - samples.truth) ** 2)
                for picture in (samples.denoised["bm3d", "vst"], samples.noisy)
            ]
            assert errors[0] < errors[1]
    with pytest.raises(DndxError, match="room for a crop"):
        dndx.benchmark(empty, blur, camera="tiny")
    with pytest.raises(DndxError, match="colour data"):
        dndx.benchmark(empty, blur, camera="mono", spaces="srgb")


@pytest.mark.parametrize(
    ("denoiser", "fault"),
    [
        (lambda noisy, nlf: 1 / 0, "raised ZeroDivisionError: division by zero"),
        (lambda noisy, nlf: __import__("sys").exit(3), "raised SystemExit"),
        (lambda noisy, nlf: noisy * np.nan, "NaN or infinity in 576 of 576"),
        (lambda noisy, nlf: noisy[1:], "shape (23, 24) for an input of shape (24, 24)"),
        (lambda noisy, nlf: None, "returned NoneType"),
        (lambda noisy, nlf: (noisy, nlf), "returned tuple"),
        (lambda noisy, nlf: noisy * 1j, "complex"),
    ],
)
def test_a_fault_is_named_with_its_crop_and_the_rest_is_kept(store, denoiser, fault):
    result = dndx.benchmark(store, {"bad": denoiser, "good": blur}, spaces="raw", **SMALL)
    first = result.scores.isel(crop=0)
    place = f"bad on attic/shot in raw, crop 1 (top {int(first.top)}, left {int(first.left)})"
    assert place in str(result.failures[0])
    assert fault in str(result.failures[0])
    stored = dndx.open_scores(store).psnr.sel(applied_on="raw")
    assert stored.sel(denoiser="bad").isnull().all()
    assert stored.sel(denoiser="good").notnull().all()


@pytest.mark.parametrize("space", ["raw", "vst", "srgb"])
def test_an_output_that_is_no_picture_of_its_input_gets_no_score(store, space):
    denoisers = {
        "bytes": lambda x, nlf: np.rint(255 * x).astype(np.uint8),
        "turned": lambda x, nlf: x.swapaxes(0, 1),
        "bgr": dndx.denoisers.all_channels(lambda x, nlf: x[::-1]),
        "sound": blur,
    }
    result = dndx.benchmark(store, denoisers, spaces=space, **SMALL)
    reasons = {"bytes": "0..255", "turned": "is transposed", "bgr": "channels exchanged"}
    for name, words in reasons.items():
        assert any(f.item.startswith(name) and words in f.reason for f in result.failures)
    for scores in (result.scores, dndx.open_scores(store)):
        assert list(scores.psnr.dropna("denoiser", how="all").denoiser) == ["noisy", "sound"]
