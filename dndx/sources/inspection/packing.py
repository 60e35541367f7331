"""Signs that bytes were taken for the wrong pixels. The low bits of a count are nearly random."""

from collections.abc import Callable

import numpy as np

from dndx.kernels.types import Array

_ROWS = 128  # that are looked at
_FEWEST = 256  # differences of each byte, for a verdict
_LEAST_NOISE = 2  # of a byte of low bits; one that is all noise has 64
# By pixel type: the bytes of a group, and which of them holds low bits.
_LOW_BYTE = {"raw12": (3, 2), "raw10": (5, 4), "uint16": (2, 0), "uint16be": (2, 1)}


def has_swapped_bytes(mosaic: Array) -> bool:
    """Whether the high bytes of 16-bit counts vary much more than the low ones."""
    steps = _steps(mosaic, lambda rows: rows.astype("<u2").view(np.uint8))
    if steps.size < 2 * _FEWEST:
        return False
    low, high = steps[:, ::2].mean(), steps[:, 1::2].mean()
    is_scaled_byte = not np.any(mosaic[:: max(len(mosaic) // _ROWS, 1)] & 0xFF)
    return bool(high > max(2 * low, 1) and not is_scaled_byte)


def packed_type(array: Array) -> str | None:
    """The pixel type of which an array of bytes is a buffer, if it looks like one."""
    steps = _steps(array, lambda rows: rows)
    for name, (size, low) in _LOW_BYTE.items():
        if steps[:, size - 1 :: size].size < _FEWEST:
            continue
        roughness = [steps[:, n::size].mean() for n in range(size)]
        of_low = roughness.pop(low)
        # Colours also alternate with a period of two, but they do not run over from 255 to 0.
        is_plausible = size > 2 or _runs_over(array[:, low::size])
        if of_low > max(2 * max(roughness), _LEAST_NOISE) and is_plausible:
            return name
    return None


def _runs_over(column: Array) -> bool:
    """Whether bytes often jump from one end of their range to the other, and rest at neither."""
    rows = column[:: max(len(column) // _ROWS, 1)].astype(int)
    is_resting = np.isin(rows, (0, 255)).mean() > 0.1
    return bool(np.mean(np.abs(rows[:, 2:] - rows[:, :-2]) > 200) > 0.005 and not is_resting)


def _steps(array: Array, as_bytes: Callable[[Array], Array]) -> Array:
    """How far each byte is from that two rows below, around the circle of 256 values."""
    step = max(len(array) // _ROWS, 1)
    above, below = (as_bytes(np.ascontiguousarray(a)) for a in (array[:-2:step], array[2::step]))
    return np.asarray(np.minimum(above - below, below - above))
