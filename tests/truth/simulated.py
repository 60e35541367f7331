"""Simulated pairs, and the ground truth that their known noise gives."""

import skimage.data

import dndx
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import simulate_pair

ISO_800, ISO_1600, ISO_6400, ISO_25600 = (
    (1.6e-4, 2e-7),
    (3.2e-4, 5e-7),
    (1.3e-3, 1e-5),
    (5e-3, 2e-4),
)
SHARP = Sensor(blur=0.55, binning=4)
# Half a sensor pixel apart, as on a tripod that is touched between the frames.
POSES = [(0, 0), (0.6, -0.9), (-0.4, 0.7), (1.1, 0.4)]


def shoot(scene="coffee", *, shape=(256, 384), noise=ISO_1600, changes=None, **options):
    """`scene` is one of the simulator's or of scikit-image's, and `changes` go beside a shift."""
    scene = getattr(skimage.data, scene)() if str(scene) in ("coffee", "astronaut") else scene
    changes = Changes(**{"shift": (0.4, -0.7)} | (changes or {}))
    return simulate_pair(scene, shape=shape, noise=noise, changes=changes, **options)


def truth_of(pair, count=None, **options):
    """From the first `count` references."""
    known = {"noise": pair.noise, "reference_noise": pair.reference_noise, "clip": pair.sensor.clip}
    frames = pair.stacked_references()[:count], pair.to_dataset().noisy
    return dndx.ground_truth(*frames, **known | {"cfa": pair.sensor.cfa} | options).compute()


def psnr_of(pair, truth):
    return pair.psnr(truth.ground_truth, truth.valid)
