"""BM3D on all channels together, as in the colour version of Dabov et al. (2007).

The channels are turned into their principal components, and matched once, on the first. What that
gains in quality is spent on fewer and smaller groups.
"""

from collections.abc import Sequence

import numpy as np

from dndx.denoisers import bm3d
from dndx.denoisers.common.patches import bior15, dct
from dndx.denoisers.common.scaling import Standardised
from dndx.kernels.types import Array

# Tuned on real frames and on photographs, with simulated noise. The stages' bases are exchanged.
_HARD = bm3d.Stage(dct(8), step=4, radius=7, group=8, distance=np.inf, strength=2.7)
_WIENER = bm3d.Stage(bior15(8), step=6, radius=7, group=16, distance=np.inf, strength=1.2)


def denoise(channels: Sequence[Standardised]) -> Array:
    if len(channels) == 1:  # It has no gain to spend.
        return bm3d.denoise(channels[0])[None]
    planes = np.stack([channel.plane for channel in channels])
    axes = _principal_axes(planes)
    components = bm3d.filtered(np.tensordot(axes.T, planes, 1), _HARD, _WIENER)
    return np.tensordot(axes, components, 1)


def _principal_axes(planes: Array) -> Array:
    """Of the fine detail, as columns, the strongest first. They keep the noise white, of σ = 1."""
    detail = (planes[:, 1:, 1:] - planes[:, :-1, :-1]).reshape(len(planes), -1)
    return np.asarray(np.linalg.eigh(detail @ detail.T)[1][:, ::-1])
