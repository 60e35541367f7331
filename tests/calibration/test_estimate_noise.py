import numpy as np
import pytest
import xarray as xr

import dndx
from dndx.errors import UsageError
from dndx.kernels.cfa import ColourFilter
from tests.calibration.shots import (
    MONO,
    chart,
    labelled,
    noise_at,
    photograph,
    shoot,
    sigma_error,
    through_lens,
    unevenly,
)


def pair_of(scene, iso, rng, shift=(0.4, -0.7)):
    noisy = shoot(through_lens(scene, shift), noise_at(iso), rng)
    return labelled(noisy), labelled(shoot(through_lens(scene), noise_at(100), rng))


def test_building_computes_nothing_and_chunks_change_nothing(no_compute, rng, request):
    frames = pair_of(photograph(), 1600, rng, shift=(6, -9))
    expected = dndx.estimate_noise(*frames).compute()
    with no_compute():
        lazy = dndx.estimate_noise(*(unevenly(frame, rng) for frame in frames))
    xr.testing.assert_allclose(lazy.compute(scheduler="threads"), expected, rtol=1e-5, atol=0)
    request.getfixturevalue("client")
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("name", ["camera", "astronaut", "brick"])
def test_texture_is_not_taken_for_noise(name, rng):
    found = dndx.estimate_noise(*pair_of(photograph(name), 1600, rng)).compute()
    assert sigma_error(found, noise_at(1600), [0.02, 0.1, 0.3]) < 0.03


@pytest.mark.parametrize("method", ["cells", "foi"])
@pytest.mark.parametrize("low", [0, -np.inf], ids=["clipped", "kept below black"])
def test_a_lone_chart_of_few_photons(method, low, rng):
    true = (1e-2, 4e-4)
    found = dndx.estimate_noise(
        labelled(shoot(through_lens(chart()), true, rng, low)), method=method
    ).compute()
    assert sigma_error(found, true) < 0.012
    np.testing.assert_allclose(found.beta2.mean(), true[1], rtol=0.04)


@pytest.mark.parametrize("cfa", ["mono", "xtrans"])
def test_any_colour_filter(cfa, rng):
    latent = through_lens(chart(600), cfa=ColourFilter.parse(cfa))
    found = dndx.estimate_noise(labelled(shoot(latent, noise_at(3200), rng)), cfa=cfa).compute()
    assert found.sizes["channel"] == len(latent)
    assert sigma_error(found, noise_at(3200)) < 0.01


def test_channels_that_differ_stay_apart(rng):
    scales = [1.8, 1, 1, 1.4]
    planes = zip(through_lens(chart()), scales, strict=True)
    frame = np.stack([shoot(plane, scale * noise_at(800), rng) for plane, scale in planes])
    found = dndx.estimate_noise(labelled(frame))
    np.testing.assert_allclose(found.beta1 / noise_at(800)[0], scales, rtol=0.04)


def test_a_second_frame_takes_the_fixed_pattern_out(rng):
    latent = through_lens(chart(), cfa=MONO) * rng.normal(1, 0.01, (512, 512))
    frames = [labelled(shoot(latent, noise_at(100), rng)) for _ in range(2)]
    assert sigma_error(dndx.estimate_noise(*frames).compute(), noise_at(100)) < 0.015
    assert sigma_error(dndx.estimate_noise(frames[0]).compute(), noise_at(100)) > 0.1


@pytest.mark.parametrize("scene", [chart, photograph])
def test_the_reference_may_be_free_of_noise(scene, rng):
    latent = scene()[None]
    found = dndx.estimate_noise(
        labelled(shoot(latent, noise_at(1600), rng)), labelled(latent)
    ).compute()
    assert sigma_error(found, noise_at(1600), [0.02, 0.1, 0.5]) < 0.015
    assert found.beta1_stderr < 0.03 * found.beta1


def test_counts_serve_as_well_as_intensities(rng):
    frame = labelled(shoot(0.8 * through_lens(chart()), noise_at(800), rng))
    in_counts, plain = (dndx.estimate_noise(scale * frame).compute() for scale in (4000, 1))
    np.testing.assert_allclose(in_counts.beta1, 4000 * plain.beta1, rtol=0.01)


@pytest.mark.parametrize("frame", [np.ones((64, 64)), np.full((64, 64), np.nan), np.eye(3)])
def test_a_frame_without_noise_gives_nan(frame):
    assert dndx.estimate_noise(labelled(frame[None])).beta1.isnull().all()


def test_wrong_calls():
    frame = labelled(np.zeros((1, 32, 32)))
    with pytest.raises(UsageError, match="cells or foi"):
        dndx.estimate_noise(frame, method="mad")
    with pytest.raises(UsageError, match="single frame"):
        dndx.estimate_noise(frame, frame, method="foi")
    with pytest.raises(UsageError, match="DataArray"):
        dndx.estimate_noise(frame.values)
