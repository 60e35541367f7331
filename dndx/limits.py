"""The range of each numeric option: wider than any real use, and narrow enough to catch a slip.

The commands show these in their help, and the functions behind them check them too.
"""

from collections.abc import Sequence
from typing import Any

from dndx.errors import UsageError

# Whole bounds mean whole numbers.
LIMITS: dict[str, tuple[float, float]] = {
    "iso": (1, 10**9 - 1),
    "exposure_time": (1e-9, 20_000.0),  # seconds; spreadsheets count today as about day 46,000
    "seed": (0, 2**63 - 1),  # what a store can hold
    "workers": (0, 512),
    "scenes": (1, 10_000),
    "references": (1, 1000),
    "burst": (0, 1000),
    "crops": (1, 10_000),
    "crop_size": (16, 100_000),
    "amplify": (1e-6, 1e6),
    "margin": (0, 10_000),
    "pictures": (0, 100_000),
    "top": (0, 10**6),
    "trials": (1, 10_000),
    "effort": (1e-9, 1000.0),
    "hold_out": (0, 10**6),
    # Of a simulation, whose canvas grows with the blur and the shift.
    "blur": (0.3, 50.0),  # pixels; a pixel's own aperture blurs about the lower one
    "binning": (2, 8),
    "shift": (-1000.0, 1000.0),
    "rotation": (-360.0, 360.0),
    "gain": (1e-6, 1e6),
    "exposure_ratio": (1e-6, 1e6),
    "offset": (-1.0, 1.0),
    "drift": (-1.0, 1.0),
    "lighting": (0.0, 1.0),
    "hot_pixels": (0.0, 1.0),
}
MAX_SIMULATED_SIDE = 20_000
MAX_SIMULATED_PIXELS = 160_000_000  # the largest sensor on sale has 151 million


def check_limits(**options: Any) -> None:
    """Refuse any option, named as in `LIMITS`, that is outside its range. None passes.

    >>> check_limits(references=10**9)
    Traceback (most recent call last):
    dndx.errors.UsageError: references is 1000000000. Give a value from 1 to 1000.
    """
    for name, given in options.items():
        low, high = LIMITS[name]
        for value in given if isinstance(given, Sequence) else [given]:
            if value is not None and not low <= value <= high:
                raise UsageError(f"{name} is {value}. Give a value from {low} to {high}.")


def check_simulated_shape(shape: Sequence[int]) -> None:
    if max(shape) > MAX_SIMULATED_SIDE or shape[0] * shape[1] > MAX_SIMULATED_PIXELS:
        raise UsageError(
            f"A simulated frame of {shape[0]}x{shape[1]} pixels is beyond the limit of "
            f"{MAX_SIMULATED_PIXELS // 10**6} megapixels and {MAX_SIMULATED_SIDE} pixels a side."
        )
