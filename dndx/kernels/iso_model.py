"""Noise at an ISO that was not measured."""

from collections.abc import Collection, Mapping

import numpy as np

from dndx.kernels.types import Array


def noise_at_iso(measured: Mapping[int, Array], iso: float) -> Array:
    """β (..., 2) at `iso`, from its two nearest neighbours in `measured`.

    The amplifier scales shot noise and the read noise that precedes it, so β1 is linear in ISO
    and β2 in ISO². Working between neighbours keeps a dual-gain sensor's step local. Beyond the
    measured range β1 is proportional to ISO.

    >>> noise_at_iso({100: np.array([1.0, 3.0]), 400: np.array([4.0, 18.0])}, 200)
    array([2., 6.])
    """
    isos = sorted(measured)
    nearest = min(isos, key=lambda known: abs(np.log(known / iso)))
    beta1, beta2 = np.moveaxis(np.asarray(measured[nearest], float), -1, 0)
    ratio = iso / nearest
    if len(isos) == 1 or ratio == 1:
        # One setting cannot tell how much read noise precedes the amplifier: take half.
        return np.stack([beta1 * ratio, beta2 * (1 + ratio**2) / 2], axis=-1)
    upper = int(np.clip(np.searchsorted(isos, iso), 1, len(isos) - 1))
    low, high = isos[upper - 1], isos[upper]
    rise = np.asarray(measured[high], float) - np.asarray(measured[low], float)
    slope1, slope2 = rise[..., 0] / (high - low), rise[..., 1] / (high**2 - low**2)
    if not low < iso < high:
        slope1, slope2 = beta1 / nearest, np.clip(slope2, 0, beta2 / nearest**2)
    return np.stack(
        [beta1 + slope1 * (iso - nearest), beta2 + slope2 * (iso**2 - nearest**2)], axis=-1
    )


def model_error(measured: Collection[int], iso: float) -> Array:
    """Relative standard errors of β1 and β2. A camera's outermost ISOs often break the rule."""
    return np.array([0.05, 0.3] if min(measured) <= iso <= max(measured) else [0.25, 0.7])
