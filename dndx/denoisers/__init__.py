"""The eight denoisers of the DND paper, BM3D on all channels together, and the way to name others.

A denoiser is `f(noisy, nlf)` and returns an array of the shape of `noisy`. As in the DND kit, `nlf`
maps `a` and `b` (the noise variance at intensity y is a·y + b) and `sigma` (the standard deviation
over the whole of `noisy`).
"""

from dndx.denoisers.registry import (
    Denoiser,
    all_channels,
    get,
    names,
    thread_safe,
    wants_all_channels,
)

__all__ = ["Denoiser", "all_channels", "get", "names", "thread_safe", "wants_all_channels"]
