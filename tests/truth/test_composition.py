"""One frame of a burst against another, from each against the first."""

import numpy as np

from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.truth.composition import composed
from dndx.truth.gain import Gain
from dndx.truth.kernels.residual.cell_sums import CellMask
from dndx.truth.kernels.residual.illumination import Illumination
from dndx.truth.kernels.residual.smear import Smear
from dndx.truth.warp import Reference

BOX = Box(0, 0, 64, 64)


def drawn_reference(rng):
    unused = dict.fromkeys(("noise", "clip", "levels", "detail"))
    gain = Gain(alpha1=rng.uniform(0.6, 1.6, 1), alpha2=rng.normal(0, 0.02, 1), **unused)
    line = rng.normal(0, 0.05, (2, 1)).astype("f4")
    smear = Smear(*rng.normal(0, 0.02, (2, 1, 8)).astype("f4"), size=8)
    light = Illumination(np.tile(line[..., None, None], (4, 4)), 16, line, 0.0, (smear,))
    moved = CellMask(np.zeros((8, 8), bool), 8)
    return Reference(gain, Motion([0, 0], BOX.shape), illumination=light, moved=moved)


def carried(plane, reference):
    mean = np.float32(reference.gain.alpha1 * plane + reference.gain.alpha2)
    reference.illumination.subtract(mean, BOX, 0)
    return mean


def test_by_way_of_another_frame_the_light_ends_as_it_does_directly():
    rng = np.random.default_rng(0)
    own, target, plane = drawn_reference(rng), drawn_reference(rng), rng.random(BOX.shape)
    (between,) = composed([own], target, np.zeros(1), (1, 1))
    np.testing.assert_allclose(
        carried(carried(plane, between), target), carried(plane, own), atol=0.01
    )
