import dask.array as da
import numpy as np
import pytest

import dndx
from dndx.errors import DndxError, UsageError
from dndx.store.filesystem import Files
from tests.store.made_up import add_capture, add_noise, add_pair, intensity

PLANES = ("channel", "y", "x")


@pytest.fixture
def chunks_read(monkeypatch):
    """The paths of the chunks of planes that have been read."""
    paths, read = [], Files.read

    def watched(self, names):
        paths.extend(name for name in names if "/c.0." in name)
        return read(self, names)

    monkeypatch.setattr(Files, "read", watched)
    return paths


def test_captures_are_labelled_float32_intensities(filled):
    captures = dndx.open_captures(filled.path)
    assert dict(captures.intensity.sizes) == {"capture": 9, "channel": 4, "y": 270, "x": 300}
    assert list(captures.channel.values) == ["R", "G1", "G2", "B"]
    one = captures.sel(scene="hall", iso=3200)
    assert (one.camera, one["name"], one.exposure_time) == ("Alpha", "iso3200", 1 / 3200)
    values = one.intensity.values
    assert values.dtype == captures.intensity.dtype == np.float32
    np.testing.assert_allclose(values, intensity(filled.counts["hall", "iso3200"]), atol=1e-7)
    assert values.min() < 0


def test_pairs_hold_both_frames_the_truth_and_the_fit(filled):
    pairs = dndx.open_pairs(filled.path)
    for name in ("noisy", "reference", "ground_truth", "valid"):
        assert pairs[name].dims == ("pair", *PLANES)
        assert (
            pairs[name].dtype == pairs[name][0].values.dtype == (bool if name == "valid" else "f4")
        )
    assert pairs.alpha1.dims == pairs.alpha2.dims == pairs.beta1.dims == ("pair", "channel")
    np.testing.assert_array_equal(pairs.shift_y, np.arange(5) + 0.25)
    np.testing.assert_array_equal(pairs.shift_x, [-0.5] * 5)
    np.testing.assert_array_equal(pairs.truth_psnr, np.arange(5) + 50)
    one, (truth, flags) = pairs.sel(scene="yard", iso=800), filled.truths["yard", 800]
    assert one["name"] == "iso800"
    np.testing.assert_array_equal(one.ground_truth, truth)
    np.testing.assert_array_equal(one.valid, flags == 0)
    noisy, *bases = (intensity(filled.counts["yard", n]) for n in ("iso800", "base0", "base1"))
    np.testing.assert_allclose(one.noisy, noisy, atol=1e-7)
    np.testing.assert_allclose(one.reference, np.mean(bases, axis=0), atol=2e-7)


def test_noise_of_unlike_cameras_is_nan_where_one_lacks_a_setting(store):
    add_noise(store, "Alpha", [100, 800])
    add_noise(store, "Mono", [200], ["Y"])
    noise = dndx.open_noise(store)
    data_sheet = {"gain", "read_noise", "full_scale"}
    read_noise = {"row_sigma", "column_sigma", "tail_lambda", "quantisation_step", "black_offset"}
    assert (
        set(noise) == {"beta1", "beta2", "beta1_stderr", "beta2_stderr"} | read_noise | data_sheet
    )
    assert noise.beta1.dims == ("camera", "iso", "channel")
    assert isinstance(noise.beta1.data, da.Array)
    assert noise.beta1.sel(camera="Alpha", iso=800, channel="B") == pytest.approx(3.2e-3)
    assert noise.beta2.sel(camera="Mono", iso=200, channel="Y") == pytest.approx(2e-6)
    assert noise.beta1.count() == 9
    assert dndx.open_noise(store, camera="Mono").beta1.shape == (1, 1, 1)


def test_opening_and_selecting_read_no_pixel(filled, no_compute, chunks_read):
    with no_compute():
        pairs = dndx.open_pairs(filled.path).sel(scene="yard")
        lazy = [pairs.valid, pairs.noisy - pairs.ground_truth, pairs.reference]
        lazy.append(dndx.open_captures(filled.path).intensity.groupby("iso").mean())
    assert all(isinstance(array.data, da.Array) for array in lazy)
    assert chunks_read == []


@pytest.mark.parametrize(
    ("rows", "columns", "chunks"),
    [((10, 200), (260, 290), ["c.0.0.1"]), ((250, 260), (0, 9), ["c.0.0.0", "c.0.1.0"])],
)
def test_a_crop_reads_only_its_chunks(filled, chunks_read, rows, columns, chunks):
    truth = dndx.open_pairs(filled.path).ground_truth.sel(scene="hall").sel(iso=3200)
    crop = truth.isel(y=slice(*rows), x=slice(*columns)).values
    np.testing.assert_array_equal(
        crop, filled.truths["hall", 3200][0][:, slice(*rows), slice(*columns)]
    )
    assert sorted(path.rpartition("/")[2] for path in chunks_read) == chunks
    assert all(path.startswith("pairs/hall_iso3200-") for path in chunks_read)


@pytest.mark.parametrize(("side", "blocks"), [(-1, (1, 1)), (100, (3, 3))])
def test_other_blocks_give_the_same_values(filled, side, blocks):
    truth = dndx.open_pairs(filled.path, scene="lone", chunks=side).ground_truth
    assert truth.data.numblocks[2:] == blocks
    np.testing.assert_array_equal(truth[0], filled.truths["lone", 800][0])


def test_filters_keep_every_dimension(filled):
    assert dndx.open_pairs(filled.path, scene="lone", iso=800).noisy.shape == (1, 4, 270, 300)
    some = dndx.open_captures(filled.path, scene={"hall", "lone"}, iso=[800], camera=None)
    assert list(some.scene.values) == ["hall", "lone"]


@pytest.mark.parametrize(
    ("filters", "error", "message"),
    [
        ({"scene": "yrad"}, DndxError, "'yrad'. The choices are 'hall', 'lone', 'yard'"),
        ({"scene": ["hal", "yrad"]}, DndxError, "'yrad'.. The choices"),
        ({"scene": "lone", "iso": 3200}, DndxError, "with scene='lone' has iso=3200.* are 800"),
        ({"lens": "50mm"}, UsageError, "the filters are camera, scene, iso"),
        ({"chunks": 0}, UsageError, "-1 for whole frames"),
    ],
)
def test_a_wrong_filter_lists_the_choices(filled, filters, error, message):
    with pytest.raises(error, match=message):
        dndx.open_pairs(filled.path, **filters)


def test_frames_of_different_shapes_share_a_store_and_are_chosen_by_filter(store):
    add_capture(store, "a", camera="Alpha")
    add_capture(store, "crop", camera="Alpha", size=(6, 6))
    add_capture(store, "b", camera="Mono", cfa="mono")
    _, counts = add_capture(store, "c", camera="Trans", cfa="xtrans", size=(90, 7))
    with pytest.raises(DndxError, match=r"camera='Alpha', shape='4x6x6'; camera='Mono'.*'Trans'"):
        dndx.open_captures(store)
    assert dndx.open_captures(store, camera="Alpha", shape="4x6x6")["name"] == "crop"
    assert dndx.open_captures(store, camera="Mono").channel == "Y"
    trans = dndx.open_captures(store, camera="Trans").intensity[0]
    np.testing.assert_allclose(trans, intensity(counts), atol=1e-7)


def test_colour_data_stays_with_a_variable(store):
    matrix = ((1.5, -0.4, -0.1), (-0.2, 1.3, -0.1), (0.0, -0.5, 1.5))
    add_capture(store, "a", cfa="GBRG", white_balance=(2, 1, 1, 1.5), colour_matrix=matrix)
    add_capture(store, "b")
    known, unknown = dndx.open_captures(store).intensity
    np.testing.assert_array_equal(known.white_balance, [2, 1, 1, 1.5])
    np.testing.assert_array_equal(known.to_red, [1.5, -0.4, -0.4, -0.1])
    assert unknown.white_balance.isnull().all()


def test_a_pair_is_hidden_once_one_of_its_frames_is_replaced(store):
    base, _ = add_capture(store, "base")
    for name in ("kept", "changed"):
        add_pair(store, add_capture(store, name, iso=800)[0], [base])
    add_capture(store, "changed", iso=800, seed=1)
    assert list(dndx.open_pairs(store)["name"].values) == ["kept"]


@pytest.mark.parametrize(
    ("opener", "command"),
    [("open_captures", "ingest"), ("open_pairs", "ground-truth"), ("open_noise", "calibrate")],
)
def test_a_store_without_such_results_names_the_command(store, opener, command):
    with pytest.raises(DndxError, match=f"`dndx {command}`"):
        getattr(dndx, opener)(store)


def test_planes_carry_their_sensor_positions_and_no_index_of_them(store):
    add_capture(store, "bayer")
    add_capture(store, "trans", cfa="xtrans", size=(3, 2))
    plane = dndx.open_captures(store, name="bayer").intensity[0, 0]
    assert plane[2:5, 7].sensor_y.values.tolist() == [4, 6, 8]
    assert plane[2:5, 7].sensor_x == 14
    assert not {"y", "x", "sensor_y", "sensor_x"} & set(plane.xindexes)
    assert (plane[:, :8] - plane[:, 4:]).shape == (8, 8)
    assert dndx.open_captures(store, name="trans").sensor_y.values.tolist() == [0, 6, 12]


def test_task_keys_are_equal_for_equal_calls_and_change_with_the_data(store):
    def keys(**options):
        pairs = dndx.open_pairs(str(store), **options)
        arrays = dndx.open_captures(str(store), **options).intensity, pairs.ground_truth
        pairs.ground_truth.compute()
        return np.array([a.data.name for a in (*arrays, dndx.open_noise(store).beta1)])

    base, noisy = add_capture(store, "base")[0], add_capture(store, "noisy", iso=800)[0]
    add_pair(store, noisy, [base])
    add_noise(store, "Alpha", [100])
    first = keys()
    assert (keys() == first).all()
    assert (keys(chunks=4) == first).tolist() == [False, False, True]
    add_pair(store, noisy, [base], seed=1)  # the same inputs, and so the same folder
    assert (keys() == first).tolist() == [True, False, True]
    add_pair(store, noisy, [add_capture(store, "base", seed=1)[0]])
    add_noise(store, "Alpha", [200])
    assert not (keys() == first).any()


def test_a_value_that_matches_nothing_is_named_and_the_others_count(filled, caplog):
    assert set(dndx.open_table(filled.path, scene=["hall", "yrad"]).scene.values) == {"hall"}
    assert "has scene='yrad'" in caplog.text
