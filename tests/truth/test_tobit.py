import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import dndx
from dndx.errors import UsageError
from tests.calibration.shots import chart, labelled, noise_at, shoot, through_lens, unevenly
from tests.kernels.tobit.test_likelihood import per_pixel_cost

BASE, HIGH = noise_at(100), noise_at(25600)


def frames(gain=1.05, offset=0.002, noise=HIGH, shift=(0, 0), seed=0):
    """Clipped at both ends, as in the paper."""
    rng = np.random.default_rng(seed)
    reference = shoot(through_lens(chart(384)), BASE, rng, low=0)
    noisy = shoot(gain * through_lens(chart(384), shift) + offset, noise, rng, low=0)
    return labelled(reference), labelled(noisy)


def test_the_reduction_agrees_with_a_fit_to_the_pixels():
    rng = np.random.default_rng(0)
    x = np.tile(np.linspace(0.002, 0.99, 600, dtype="f4") ** 2, (100, 1))
    t = rng.normal(1.1 * x, np.sqrt(1.1e-2 * x + 1e-3)).clip(0, 1)
    fit = dndx.fit_tobit(labelled(x[None]), labelled(t[None]), align=False).compute()
    start = [1.1, 0, np.log(1e-2), np.log(1e-3)]
    peer = optimize.minimize(per_pixel_cost, start, args=(x, t), method="BFGS", tol=0.1).x
    names = "alpha1", "alpha2", "beta1", "beta2"
    for name, value in zip(names, [*peer[:2], *np.exp(peer[2:])], strict=True):
        # The reduction leaves the steepest part of the ramp out.
        assert abs(fit[name] - value) < 2 * fit[f"{name}_stderr"]


def test_building_computes_nothing_and_chunks_change_nothing(no_compute, request):
    reference, noisy = frames(shift=(5, -7))
    expected, rng = dndx.fit_tobit(reference, noisy).compute(), np.random.default_rng(1)
    with no_compute():
        lazy = dndx.fit_tobit(unevenly(reference, rng), unevenly(noisy, rng))
    xr.testing.assert_allclose(lazy.compute(scheduler="threads"), expected, rtol=1e-5, atol=0)
    request.getfixturevalue("client")
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-5, atol=0)
    np.testing.assert_allclose(expected.alpha1, 1.05, atol=0.01)


def test_errors_are_as_large_as_stated():
    misses = []
    for seed in range(6):
        fit = dndx.fit_tobit(
            *frames(noise=noise_at(1600), seed=seed), reference_noise=BASE, align=False
        ).compute()
        true = {"alpha1": 1.05, "alpha2": 0.002, "beta1": noise_at(1600)[0]}
        misses.append([(fit[name] - value) / fit[f"{name}_stderr"] for name, value in true.items()])
    spread = np.sqrt(np.mean(np.square(misses), axis=(0, 2)))
    assert np.all((spread > 0.6) & (spread < 1.5))


def test_beta_is_the_sum_or_the_own_or_held():
    pair = frames(1, 0, BASE)
    np.testing.assert_allclose(dndx.fit_tobit(*pair).beta1.mean(), 2 * BASE[0], rtol=0.02)
    own = dndx.fit_tobit(*pair, reference_noise=BASE)
    np.testing.assert_allclose(own.beta1.mean(), BASE[0], rtol=0.04)
    held = dndx.fit_tobit(*pair, noise=BASE, reference_noise=BASE).compute()
    np.testing.assert_allclose(held.beta1, BASE[0])
    assert not held.beta1_stderr.any()
    np.testing.assert_allclose(held.alpha1, 1, atol=5e-4)


def test_lazy_noise_stays_lazy(no_compute):
    reference, noisy = frames()
    with no_compute():
        noise = dndx.estimate_noise(noisy)
        fit = dndx.fit_tobit(reference, noisy, noise=noise)
    np.testing.assert_allclose(fit.beta1, noise.beta1)


def test_a_moved_object_and_hot_pixels_are_cut():
    reference, noisy = frames(noise=noise_at(1600))
    noisy[:, 40:120, 50:130] = 0.03 + 1.3 * noisy[:, 40:120, 50:130].clip(0, 0.7)
    reference.values[np.random.default_rng(0).random(reference.shape) < 0.001] += 0.4
    fit = dndx.fit_tobit(reference, noisy, reference_noise=BASE).compute()
    np.testing.assert_allclose(fit.alpha1, 1.05, atol=0.003)
    np.testing.assert_allclose(fit.beta1, noise_at(1600)[0], rtol=0.06)


def test_a_flat_field_keeps_its_slope_and_twice_the_variance():
    rng = np.random.default_rng(0)
    pair = [labelled(shoot(np.full((1, 200, 200), 0.3), HIGH, rng)) for _ in range(2)]
    fit = dndx.fit_tobit(*pair).compute()
    np.testing.assert_allclose(fit.alpha1, 1, atol=0.01)
    np.testing.assert_allclose(0.3 * fit.beta1 + fit.beta2, 2 * HIGH @ [0.3, 1], rtol=0.04)


def test_a_short_exposure_of_a_few_counts_that_clip_at_black():
    reference, noisy = frames(1 / 300, 0, (2e-5, 5e-8))
    fit = dndx.fit_tobit(reference, np.rint(noisy * 4095) / 4095, reference_noise=BASE).compute()
    np.testing.assert_allclose(fit.alpha1, 1 / 300, rtol=0.02)
    np.testing.assert_allclose(fit.alpha2, 0, atol=0.1 / 4095)


def test_further_dimensions_keep_their_labels():
    pairs = [frames(gain) for gain in (0.5, 0.9)]
    stacks = [
        xr.concat(side, "pair").assign_coords(pair=["a", "b"]) for side in zip(*pairs, strict=True)
    ]
    np.testing.assert_allclose(dndx.fit_tobit(*stacks).alpha1.sel(pair="b"), 0.9, atol=0.01)


def test_a_saturated_reference_gives_no_gain():
    reference, noisy = frames()
    fit = dndx.fit_tobit(xr.ones_like(reference), noisy).compute()
    assert not fit.pixels.any()
    assert fit.alpha1.isnull().all()


def test_frames_of_two_shapes_are_refused():
    reference, noisy = frames()
    with pytest.raises(UsageError, match="one shape"):
        dndx.fit_tobit(reference[:, 1:], noisy)
