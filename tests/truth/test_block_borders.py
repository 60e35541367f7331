"""Against the latent image, the truth is as good along the borders of its blocks as elsewhere."""

import numpy as np
import pytest
from scipy import ndimage

from dndx.simulation.pair import Sensor
from tests.truth.simulated import psnr_of, shoot, truth_of

BORDER = 1024  # plane pixels; a block is 2048 sensor pixels
STRIP = slice(BORDER - 4, BORDER + 4)
# The last has four blocks, and is so large that its fits see only a sample of it.
SHAPES = {"tall": (2304, 384), "wide": (384, 2304), "sampled": (2304, 2304)}
# Degrees. The paper's method only shifts, and a larger turn would leave errors that hide a seam.
ROTATIONS = {"matched": 0.05, "paper": 0.002}


@pytest.mark.parametrize("method", ROTATIONS)
@pytest.mark.parametrize("shape", SHAPES)
def test_no_seam_shows(shape, method):
    """Grass has the same detail everywhere, and a soft lens keeps the truth's own error small."""
    changes = {"shift": (4.2, -5.9), "rotation": ROTATIONS[method], "lighting": 0.01}
    changes["drift"] = 0.001
    pair = shoot("grass", shape=SHAPES[shape], changes=changes, sensor=Sensor(blur=3))
    truth = truth_of(pair, method=method)
    assert psnr_of(pair, truth) > pair.psnr(pair.noisy) + 6
    sigma = np.sqrt(pair.noise[0, 0] * pair.latent + pair.noise[0, 1])
    errors = np.ma.masked_where(
        ~truth.valid.values, (truth.ground_truth.values - pair.latent) / sigma
    )
    for axis in (axis for axis in (1, 2) if errors.shape[axis] > BORDER):
        lines = np.moveaxis(errors, axis, 0).reshape(errors.shape[axis], -1)
        assert lines[STRIP].count(axis=1).min() > 0.9 * lines.shape[1]

        # Each line's squared error, against that of the lines around it.
        power = (lines**2).mean(axis=1).filled(0)
        excess = power / ndimage.median_filter(power, 65).clip(1e-9)
        assert excess[STRIP].max() < 1 + 6 * excess[32:-32].std() < 1.7

        # A step in brightness between blocks would hardly add to that.
        steps = np.ma.diff(lines, axis=0).mean(axis=1)
        assert np.abs(steps[STRIP]).max() < 5 * steps[32:-32].std()
