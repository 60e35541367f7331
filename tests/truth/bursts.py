"""Simulated bursts in which every frame's latent image is known."""

import numpy as np

import dndx
from tests.sources.frames import dng
from tests.truth.simulated import ISO_6400, shoot


def write_burst(folder, count, *, jitter=2.0, turn=0.0, own=lambda n: {}, seed=0, **options):
    """Frames 0.dng, 1.dng and so on, of which `own(n)` gives the further changes.

    Returns each as the noisy frame of a `SimulatedPair`.
    """
    rng, frames = np.random.default_rng(seed), []
    options = {"noise": ISO_6400, "shape": (160, 240)} | options
    for n in range(count):
        pose = {"shift": tuple(rng.normal(0, jitter, 2)), "rotation": rng.normal(0, turn)}
        frames.append(shoot(changes=pose | own(n), seed=100 * seed + n, **options))
        write_frame(folder / f"{n}.dng", frames[-1])
    return frames


def write_frame(path, pair, **tags):
    sensor = pair.sensor
    dng(path, sensor.counts(pair.noisy), black=sensor.black_level, white=sensor.white_level, **tags)


def pairs_of(store):
    """By the numbers of their noisy frames."""
    pairs = dndx.open_pairs(store).compute()
    return {int(name): pairs.isel(pair=i) for i, name in enumerate(pairs.name.values)}
