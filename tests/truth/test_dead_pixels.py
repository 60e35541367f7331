import numpy as np
import pytest

from dndx.kernels import flags
from dndx.simulation.options import Sensor
from tests.truth.simulated import POSES, psnr_of, shoot, truth_of


@pytest.mark.parametrize(
    ("share", "value", "count"),
    [(0.001, None, 1), (0.005, 0.0, 1), (0.005, np.nan, 1), (0.005, None, 4)],
)
def test_none_is_valid_and_none_spreads(share, value, count):
    """Dead at count 0, at the black level, or marked as NaN."""
    options = {"poses": POSES[:count], "references": count, "changes": {"shift": (1.4, -2.7)}}
    sound, pair = (shoot(sensor=Sensor(dead_pixels=dead), **options) for dead in (0, share))
    for frame in (pair.noisy, *pair.references) if value is not None else ():
        frame[pair.dead] = value
    truth = truth_of(pair)
    # Where the scene itself is black, a pixel that is dead at the black level looks sound.
    lit = pair.dead & (pair.latent > 0.005)
    assert not truth.valid.values[lit].any()
    assert (truth["flags"].values[lit] & flags.DEFECT > 0).mean() > 0.95
    assert truth.valid.mean() > 0.9
    assert np.isfinite(truth.ground_truth).all()
    # The smaller error of four references shows a loss of 0.6 dB, give or take 0.25 over seeds.
    assert psnr_of(pair, truth) > psnr_of(sound, truth_of(sound)) - (0.5 if count == 1 else 1.5)
