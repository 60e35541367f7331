"""A camera's noise for clean arrays, with the dark frames of a store if need be."""

from __future__ import annotations

import xarray as xr

from dndx.calibration.noise_argument import Noise
from dndx.simulation.noise import Image, with_noise
from dndx.simulation.read_noise import one_label
from dndx.store.openers import open_captures
from dndx.store.store import Location


def add_noise(
    clean: Image,
    noise: Noise,
    *,
    iso: float | None = None,
    seed: int | None = None,
    clip: bool = False,
    read_noise: str = "gaussian",
    darks: xr.DataArray | Location | None = None,
) -> Image:
    """Add a camera's noise to intensities with black at 0 and white at 1.

    By default it is Poisson-Gaussian (Eq. 13). In low light real read noise is not Gaussian, and
    `read_noise` or `darks` come nearer to it.

    Parameters
    ----------
    clean : NumPy, dask or xarray array
        Floats, in two or more dimensions. In a plain array the channels are the third from last.
    noise : xarray.Dataset, str, path or array_like
        A calibration from `open_noise`; a camera file or a shipped camera's name; or (β1, β2), once
        or for each channel. A calibration is matched to a DataArray by its labels, so several ISOs
        give a result with an `iso` dimension.
    iso : float, optional
        The setting of the calibration or the camera. It may lie between those calibrated.
    seed : int, optional
        One seed gives the same values for any chunks. Without it each call draws anew.
    clip : bool
        Limit the result to [0, 1], as the paper's model does.
    read_noise : {"gaussian", "calibrated"}
        "calibrated" splits β2 into the rows, columns, heavy tails and rounding that `noise` states.
    darks : str, path or xarray.DataArray, optional
        A store, or the `intensity` of its dark frames. A random piece of one is the read noise of
        each image, with its fixed pattern. Those of the nearest ISO are scaled to the image's.

    Returns
    -------
    array
        Float32, of the same kind as `clean`, and lazy if that is.

    Examples
    --------
    >>> import numpy as np
    >>> noisy = add_noise(np.full((512, 512), 0.25), (1e-3, 1.5e-4), seed=0)
    >>> round(float(noisy.std()), 3)
    0.02
    >>> add_noise(np.zeros((4, 32, 32)), "sony-a7r", iso=6400).shape
    (4, 32, 32)
    """
    darks = open_darks(darks, clean)
    return with_noise(
        clean, noise, iso=iso, seed=seed, clip=clip, read_noise=read_noise, darks=darks
    )


def open_darks(darks: xr.DataArray | Location | None, clean: object = None) -> xr.DataArray | None:
    """A store's dark frames, of the camera that `clean` is labelled with, if it is."""
    if darks is None or isinstance(darks, xr.DataArray):
        return darks
    filters = {}
    if isinstance(clean, xr.DataArray) and "camera" in clean.coords:
        filters["camera"] = one_label(clean, "camera")
    return open_captures(darks, role="dark", **filters)["intensity"]
