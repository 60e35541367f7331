"""What the experiments take from the paper's four cameras."""

import numpy as np
import xarray as xr

from dndx.calibration.camera import load_camera, shipped_cameras
from dndx.kernels.noise_model import clipped_mean
from dndx.kernels.types import Array
from dndx.simulation.kernels.draws import draw_noisy

_DRAWS = 20_000


def real_noise() -> list[tuple[Array, Array]]:
    """β of the noisy frame and of its reference for each camera and ISO in DND, weakest first."""
    settings = [
        (camera.noise_at(iso)[0], camera.noise_at(min(camera.noise))[0])
        for camera in shipped_cameras().values()
        for iso, entry in camera.noise.items()
        if entry.origin == "DND"
    ]
    return sorted(settings, key=lambda setting: setting[0][0])


def spread_noise(count: int) -> list[tuple[Array, Array]]:
    """`count` of those settings, evenly spread, so that a few trials still span their range."""
    settings = real_noise()
    return [settings[int((n + 0.5) * len(settings) / count)] for n in range(count)]


def clipping_bias(seed: int) -> xr.Dataset:
    """Figure 7: the mean of clipped intensities, from the formula for A and from drawn noise."""
    camera, iso = load_camera("nexus-6p"), 6400
    beta, latent = camera.noise_at(iso)[0], np.linspace(0, 1, 51)
    clean = np.broadcast_to(latent.astype(np.float32), (_DRAWS, len(latent)))
    noisy = draw_noisy(clean, beta[0], beta[1], np.random.default_rng(seed)).clip(0, 1)
    return xr.Dataset(
        {
            "clipped_mean": ("latent", clipped_mean(latent, beta, (0, 1))),
            "simulated_mean": ("latent", noisy.mean(axis=0, dtype=float)),
        },
        {"latent": latent},
        {"camera": camera.name, "iso": iso},
    )
