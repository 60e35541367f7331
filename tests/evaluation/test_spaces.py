import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import convolve

import dndx
from dndx.errors import UsageError
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.srgb import Colour, demosaic
from dndx.store.store import Store
from tests.evaluation.known_pairs import GAINS, MATRIX, add_pair

FILTERS = ["RGGB", "GRBG", "GBRG", "BGGR", "xtrans", "quad", "GM/CY/MG/CY"]


@pytest.mark.parametrize(("beta1", "beta2"), [(0.01, 0), (0.01, 1e-3), (1e-4, 1e-4), (0, 1e-4)])
def test_the_vst_gives_unit_noise_and_its_inverse_no_bias(beta1, beta2):
    rng, levels = np.random.default_rng(0), np.array([[0.01], [0.1], [0.7]])
    shape = (3, 200_000)
    shot = beta1 * rng.poisson(levels / beta1, shape) if beta1 else levels
    noisy = xr.DataArray(shot + rng.normal(0, beta2**0.5, shape), dims=("y", "x"))
    flat = dndx.vst(noisy, (beta1, beta2))
    assert flat.std("x").values[1:] == pytest.approx(1, abs=0.02)
    # The algebraic inverse is off by beta1 / 4, which is a quarter of the darkest level.
    back = dndx.inverse_vst(flat.mean("x"), (beta1, beta2))
    assert back.values == pytest.approx(levels[:, 0], abs=3e-4, rel=2e-3)


def test_the_inverse_stays_tame_near_zero():
    back = dndx.inverse_vst(xr.DataArray([-1.0, 0, 0.01, 1, 2]), (0.01, 0)).values
    assert back[:4] == pytest.approx(0, abs=1e-9)
    assert 0 < back[4] < 0.01


def test_stored_pairs_bring_their_noise_and_colour(tmp_path, no_compute):
    empty = Store.open(tmp_path / "empty", create=True)
    made = [add_pair(empty, scene, seed=seed) for seed, scene in enumerate("ab")]
    pairs = dndx.open_pairs(empty)
    with no_compute():
        residual = dndx.vst(pairs.noisy, pairs) - dndx.vst(pairs.ground_truth, pairs)
        pictures = dndx.to_srgb(pairs.ground_truth)
    assert residual.std(("channel", "y", "x")).values == pytest.approx(1, abs=0.05)
    colour = Colour.of(ColourFilter.parse("GRBG"), [2, 1, 1, 1.5], MATRIX)
    assert pictures.sel(scene="b").values == pytest.approx(colour.render(made[1].latent), abs=1e-6)


@pytest.mark.parametrize("name", FILTERS[:4])
def test_bayer_is_demosaiced_with_the_kernels_of_dnd(name):
    cfa, mosaic = ColourFilter.parse(name), np.random.default_rng(0).random((12, 16))
    letters = np.tile(np.reshape(list(name), (2, 2)), (6, 8))
    tent, cross = np.outer((0.5, 1, 0.5), (0.5, 1, 0.5)), [[0, 1, 0], [1, 4, 1], [0, 1, 0]]
    kernels = {"R": tent, "G": np.divide(cross, 4), "B": tent}
    expected = np.stack([convolve(mosaic * (letters == c), k) for c, k in kernels.items()])
    inside = np.s_[:, 1:-1, 1:-1]
    assert demosaic(cfa.split(mosaic), cfa)[inside] == pytest.approx(expected[inside], abs=1e-6)


@pytest.mark.parametrize("name", FILTERS)
def test_any_filter_renders_a_coloured_ramp_whatever_the_chunks(name, no_compute):
    cfa = ColourFilter.parse(name)
    colours = list(dict.fromkeys(cfa.colours))
    y, x = np.indices((48, 72))
    camera = np.stack([0.1 + 0.05 * n + y / 400 + x / 900 for n in range(len(colours))])
    planes = [cfa.split(camera[colours.index(c)] / GAINS[c])[n] for n, c in enumerate(cfa.colours)]
    matrix = np.random.default_rng(0).dirichlet(np.ones(len(colours)), 3)
    options = {"white_balance": [GAINS[c] for c in cfa.colours], "colour_matrix": matrix}
    frame = xr.DataArray(planes, dims=("channel", "y", "x"))
    with no_compute():
        picture = dndx.to_srgb(frame.chunk(y=5, x=7, channel=2), cfa=name, **options)
    expected = np.einsum("kc,cyx->yxk", matrix, camera) ** (1 / 2.2)
    assert picture.values[4:-4, 4:-4] == pytest.approx(expected[4:-4, 4:-4], abs=1e-5)
    assert np.array_equal(picture, dndx.to_srgb(frame, cfa=name, **options))


def test_missing_colour_data_is_explained():
    frame = xr.DataArray(np.ones((4, 8, 8)), dims=("channel", "y", "x"))
    with pytest.raises(UsageError, match="white_balance="):
        dndx.to_srgb(frame)
    with pytest.raises(UsageError, match="monochrome"):
        dndx.to_srgb(frame[0])
