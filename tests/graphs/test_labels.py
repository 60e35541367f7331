"""Every public function that takes labelled arrays gives the same for any order of their labels."""

import inspect
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import dndx
from dndx import views
from dndx.errors import UsageError
from tests.released import record

CAMERA = "Simulated Sony A7R"
KNOWN = {"noise": (1e-3, 1e-5), "reference_noise": (2e-5, 0)}
# The parameters of these calls are what gets shuffled.
CALLS = {
    "estimate_shift": lambda reference, noisy: dndx.estimate_shift(reference, noisy),
    "estimate_noise": lambda reference, noisy: dndx.estimate_noise(noisy, reference),
    "fit_tobit": lambda reference, noisy, noise: dndx.fit_tobit(
        reference, noisy, reference_noise=noise, align=False
    ),
    "ground_truth": lambda reference, noisy, valid, noise: dndx.ground_truth(
        reference, noisy, mask=~valid, noise=noise, reference_noise=(2e-5, 0), method="paper"
    ),
    "assess": lambda reference, pairs: dndx.assess(reference, pairs),
    "find_changes": lambda reference, noisy: dndx.find_changes(reference, noisy, **KNOWN),
    "resample": lambda reference, noisy: dndx.resample(reference, noisy, **KNOWN),
    "save_truth": lambda reference: saved(reference),
    "shift": lambda reference, shifts: dndx.shift(reference, shifts, 0.5),
    "guided_filter": lambda reference, noisy: dndx.guided_filter(reference, noisy, radius=3),
    "clipped_mean": lambda noisy, noise, clip: dndx.clipped_mean(noisy, noise, clip=clip),
    "inverse_clipped_mean": lambda noisy, pairs: dndx.inverse_clipped_mean(noisy, pairs),
    "vst": lambda noisy, beta1, beta2: dndx.vst(noisy, (beta1, beta2)),
    "inverse_vst": lambda noisy, noise: dndx.inverse_vst(noisy, noise),
    "to_srgb": lambda noisy, balance: dndx.to_srgb(noisy, white_balance=balance),
    "denoise": lambda noisy, noise: dndx.denoise(noisy, by_position, noise=noise),
    "denoise_files": lambda noise: denoised_file(noise),
    "psnr": lambda noisy, reference, valid: dndx.psnr(noisy, reference, valid=valid),
    "ssim": lambda noisy, reference, valid: dndx.ssim(noisy, reference, valid=valid),
    # The draws belong to positions, so only a frame's own order may change them.
    "add_noise": lambda noise: dndx.add_noise(GREY, noise, seed=0),
    "plot_picture": lambda pair: drawn(views.plot_picture, pair.noisy),
    "plot_mask": lambda pair: drawn(views.plot_mask, pair),
    "plot_residual": lambda pair, noise: drawn(views.plot_residual, pair, "aligned", noise=noise),
    "explore": lambda pair: xr.DataArray(list(views.explore(pair))[3][()].dimension_values(2)),
    "plot_crops": lambda pair: drawn(views.plot_crops, pair[["noisy", "ground_truth"]]),
    "plot_noise_curves": lambda noise: drawn(views.plot_noise_curves, noise.sel(camera=CAMERA)),
    "plot_noise_by_iso": lambda noise: drawn(views.plot_noise_by_iso, noise.sel(camera=CAMERA)),
    "plot_scores": lambda scores: drawn(views.plot_scores, by_name(scores)),
    "plot_gains": lambda scores: drawn(views.plot_gains, by_name(scores)),
    "plot_scores_by_noise": lambda scores: drawn(views.plot_scores_by_noise, by_name(scores)),
    "plot_psnr_histogram": lambda scores: drawn(views.plot_psnr_histogram, scores, "bm3d"),
}
GREY = xr.DataArray(
    np.full((4, 8, 8), 0.2),
    {"channel": ["R", "G1", "G2", "B"], "camera": CAMERA, "iso": 800},
    ("channel", "y", "x"),
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    release = Path(record.__file__).parent / "format1"
    return record.unpack(release, tmp_path_factory.mktemp("labels"))


@pytest.fixture(scope="module")
def inputs(store):
    pairs = dndx.open_pairs(store, scene="desk").compute()
    # No two pairs or channels alike, so that an exchange shows.
    unlike = 1 + xr.ones_like(pairs.beta1).cumsum(["pair", "channel"]) / 20
    pairs = pairs.assign({name: pairs[name] * unlike for name in ("reference", "beta1", "beta2")})
    pairs["valid"][0, 0, 5:9] = False
    noise = dndx.open_noise(store).compute()
    return SimpleNamespace(
        **pairs[["reference", "noisy", "valid", "beta1", "beta2"]],
        pairs=pairs,
        pair=pairs.isel(pair=1),
        shifts=unlike.sum("channel"),
        balance=unlike,
        clip=xr.concat([0 * unlike, unlike / 4], "level"),
        noise=noise * (1 + xr.ones_like(noise.beta1).cumsum("channel") / 20),
        scores=dndx.open_scores(store).compute(),
    )


def drawn(plot, *data, **options):
    figure = Figure((3, 2), dpi=50)
    plot(*data, ax=figure.add_subplot(), **options)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return xr.DataArray(np.array(canvas.buffer_rgba()))


@dndx.denoisers.all_channels
def by_position(noisy, nlf):
    return noisy * np.linspace(0.9, 1, 4)[:, None, None] + nlf["sigma"][:, None, None]


def denoised_file(noise):
    with tempfile.TemporaryDirectory() as folder:
        store = record.unpack(Path(record.__file__).parent / "format1", folder)
        chosen = {"scene": "desk", "iso": 800, "noise": noise}
        (path,) = dndx.denoise_files(store, f"{folder}/out.npy", by_position, **chosen).files
        return xr.DataArray(np.load(path))


def saved(truth):
    with tempfile.TemporaryDirectory() as folder:
        store = record.unpack(Path(record.__file__).parent / "format1", folder)
        dndx.save_truth(store, truth.to_dataset(name="ground_truth"), method="mine")
        return dndx.open_pairs(store, method="mine").ground_truth.compute()


def by_name(scores):
    """Denoisers are drawn in the order given, each beside its name."""
    return scores.sortby("denoiser")


def shuffled(array, dims):
    """No entry of a short dimension keeps its place."""
    rng = np.random.default_rng(0)
    for dim in dims:
        size = array.sizes[dim]
        array = array.isel({dim: np.roll(range(size), 1) if size < 5 else rng.permutation(size)})
    return array


def comparable(result):
    result = result.compute(scheduler="synchronous")
    labels = [name for name in ("iso", "channel", "sensor_y", "sensor_x") if name in result.coords]
    result = result.sortby([name for name in labels if result[name].ndim] or [])
    return result.reset_coords(drop=True) if result.coords else result


def test_the_calls_cover_every_function_that_takes_labelled_arrays():
    public = {name: getattr(module, name) for module in (dndx, views) for name in module.__all__}
    taking = {
        name
        for name, function in public.items()
        if inspect.isfunction(function)
        for parameter in inspect.signature(function).parameters.values()
        if any(kind in str(parameter.annotation) for kind in ("DataArray", "Dataset", "Noise"))
    }
    assert taking >= {"ground_truth", "plot_mask"}
    assert taking <= set(CALLS)


@pytest.mark.parametrize("name", CALLS)
def test_shuffled_labels_give_the_same_or_are_refused(name, inputs):
    call = CALLS[name]
    given = {each: getattr(inputs, each) for each in inspect.signature(call).parameters}
    expected = comparable(call(**given))
    for each, array in given.items():
        labelled = {label.dims[0] for label in array.coords.values() if label.ndim == 1}
        for dims in filter(None, (labelled - {"y", "x"}, labelled & {"y", "x"})):
            try:
                found = call(**given | {each: shuffled(array, sorted(dims))})
            except UsageError as error:
                if "y" in dims and "sortby" in str(error):
                    continue
                raise
            xr.testing.assert_allclose(comparable(found), expected, rtol=1e-6, atol=0)


def test_a_result_keeps_the_order_of_its_frames(inputs):
    noisy = inputs.noisy.sortby("channel").sortby("iso", ascending=False)
    found = dndx.vst(noisy, [(0.001 * n, 0) for n in (1, 2, 3, 4)])  # unlabelled: as the frame is
    xr.testing.assert_identical(found.coords.to_dataset(), noisy.coords.to_dataset())
    xr.testing.assert_allclose(found.sel(channel="B"), dndx.vst(noisy.sel(channel="B"), (0.001, 0)))


def test_references_of_another_iso_are_matched_by_their_scene(inputs):
    noisy = xr.DataArray(inputs.noisy.variable, {"scene": ("pair", ["a", "b"])})
    noisy = noisy.assign_coords(iso=("pair", [800, 800]))
    reference = noisy.copy(data=[noisy[0].roll(x=1), noisy[1].roll(x=-2)])
    reference = reference.assign_coords(iso=("pair", [100, 100]))
    found = dndx.estimate_shift(reference[::-1], noisy, rigid=True)
    np.testing.assert_allclose(found.shift_x, [-2, 4], atol=0.2)
    with pytest.raises(UsageError, match="scene='a', iso=800, which another lacks"):
        dndx.estimate_shift(reference.assign_coords(scene=("pair", ["b", "c"])), noisy)


def test_ids_match_frames_and_labels_match_those_with_other_ids(inputs):
    expected = dndx.shift(inputs.noisy, inputs.shifts, 0).values
    backwards = inputs.shifts[::-1]
    only_ids = backwards.drop_vars(["camera", "scene", "iso", "name"])
    other_ids = backwards.assign_coords(pair=[0, 1])
    other_iso = backwards.drop_indexes(["camera", "scene", "iso", "name"]).assign_coords(
        iso=("pair", [100, 100])
    )
    for shifts in (only_ids, other_ids, other_iso, backwards.drop_vars("pair")):
        np.testing.assert_array_equal(dndx.shift(inputs.noisy, shifts, 0), expected)
    with pytest.raises(UsageError, match="which another lacks"):
        dndx.shift(inputs.noisy, only_ids.assign_coords(pair=["a", "b"]), 0)


def test_captures_get_the_reference_of_their_scene_and_the_noise_of_their_iso(store, inputs):
    frames = dndx.open_captures(store, scene="desk").intensity.compute()
    reference, noisy = frames.sel(iso=[100])[:1], frames.sel(iso=slice(200, None))[::-1]
    shifts, stabilised = dndx.estimate_shift(reference, noisy), dndx.vst(noisy, inputs.pairs)
    for frame in noisy:
        alone = dndx.estimate_shift(reference[0], frame)
        assert shifts.shift_x.sel(capture=frame.capture.item()) == alone.shift_x
        expected = dndx.vst(frame, inputs.pairs.sel(iso=frame.iso.item()))
        np.testing.assert_array_equal(stabilised.sel(capture=frame.capture.item()), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda i: dndx.shift(i.noisy, i.shifts[[0, 0]], 0), "which another repeats"),
        (lambda i: dndx.psnr(i.noisy[:1], i.reference[1:]), "which another lacks"),
        (lambda i: dndx.shift(i.noisy, xr.DataArray([1, 2, 3], dims="pair"), 0), "no labels match"),
        (lambda i: dndx.vst(i.noisy, i.noise.drop_sel(iso=800)), "noise lacks"),
    ],
)
def test_labels_that_do_not_match_are_refused(call, message, inputs):
    with pytest.raises(UsageError, match=message):
        call(inputs)


def test_a_reference_that_would_get_the_noisy_frames_iso_is_pointed_out(inputs, caplog):
    dndx.fit_tobit(inputs.reference, inputs.noisy, reference_noise=inputs.noise.sel(iso=100))
    assert not caplog.messages
    dndx.fit_tobit(inputs.reference, inputs.noisy, reference_noise=inputs.noise)
    assert "noise.sel(iso=...)" in caplog.text


def test_crops_of_other_places_and_flipped_frames_still_go_by_position(inputs):
    frame = inputs.pair.ground_truth
    found = dndx.estimate_shift(frame[:, ::-1, 2:], frame[:, ::-1, :-2], rigid=True)
    assert float(found.shift_x) == pytest.approx(4, abs=0.05)
