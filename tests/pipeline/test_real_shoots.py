"""What goes wrong at the camera reaches the user by its own name, from files to advice."""

import numpy as np
import pytest

import dndx
from dndx.simulation.pair import latent_psnr
from tests.simulation.answers import read_arrays


def run(folder, role=None, **options):
    dndx.simulate(folder / "in", ["photograph"], name="s", isos=[3200], shape=(256, 384), **options)
    assert not dndx.run(folder / "in", folder / "store", role=role).failures
    (pair,) = dndx.info(folder / "store")["pairs"]
    return pair


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"gamma": 2.2}, "not linear"),
        ({"dual_iso": 8}, "dual ISO"),
        ({"reference_blur": 1.5, "vignetting": 0.3}, "aperture"),
    ],
    ids=str,
)
def test_a_cause_is_not_blamed_on_motion_or_clipping(tmp_path, fault, cause):
    pair = run(tmp_path, **fault)
    assert pair["verdict"] != "good"
    assert cause in pair["advice"][0]
    assert not [s for s in pair["advice"] if "motion" in s or "clipped" in s or "same scene" in s]


def test_a_filter_on_the_noisy_frame_gives_a_good_pair(tmp_path):
    pair = run(tmp_path, noisy_nd_filter=5)
    assert pair["verdict"] == "good"
    assert "neutral-density filter" in " ".join(pair["advice"])


def test_a_still_burst_gives_the_truth_of_its_first_frame(tmp_path):
    told = run(tmp_path, role="burst", burst=5, shift=(0, 0))
    assert (told["name"], len(told["references"])) == ("s-iso3200-1", 4)
    np.testing.assert_allclose(told["alpha1"], 1, atol=0.01)
    pair = dndx.open_pairs(tmp_path / "store").isel(pair=0).compute()
    latent = read_arrays(tmp_path / "in", "s", told["name"])["latent"]
    truth, noisy = (
        latent_psnr(a.values, latent, pair.valid) for a in (pair.ground_truth, pair.noisy)
    )
    assert truth > noisy + 5  # the mean of four frames gains 6 dB
