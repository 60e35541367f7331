import numpy as np
import pytest
import skimage.data

import dndx
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import simulate_pair


def found_motion(pair):
    frames = pair.to_dataset()
    found = dndx.estimate_shift(frames.reference, frames.noisy, cfa=pair.sensor.cfa, clip=(-1, 1))
    return found.compute().to_dataarray().values


@pytest.mark.parametrize("shift", [(0, 0), (0.25, -0.5), (1, 1.5), (-7.3, 12.6), (41.2, -63.9)])
def test_shifts_from_a_fraction_to_tens_of_pixels(shift):
    pair = simulate_pair(shape=(384, 512), changes=Changes(shift=shift, gain=1.05))
    np.testing.assert_allclose(found_motion(pair)[:2], shift, atol=0.02)


@pytest.mark.parametrize("cfa", ["BGGR", "xtrans", "mono"])
def test_rotation_is_anticlockwise_on_any_sensor(cfa):
    changes = Changes(shift=(1.2, -2.7), rotation=0.2)
    pair = simulate_pair(shape=(384, 480), changes=changes, sensor=Sensor(cfa=cfa))
    np.testing.assert_allclose(found_motion(pair), (1.2, -2.7, 0.2), atol=0.03)


def test_a_bold_mover_does_not_outvote_a_faint_scene():
    changes = Changes(shift=(0.3, -0.6), moved_object=True)
    pair = simulate_pair(skimage.data.rocket(), shape=(384, 512), changes=changes)
    np.testing.assert_allclose(found_motion(pair)[:2], (0.3, -0.6), atol=0.05)


def test_a_flat_field_stays_where_it_is():
    pair = simulate_pair("flat", noise=(2e-5, 1e-8), changes=Changes())
    assert np.abs(found_motion(pair)[:2]).max() < 0.3
