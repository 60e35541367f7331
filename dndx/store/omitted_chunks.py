"""Whether the chunks that an array lacks were lost, or left out on purpose.

dndx writes every chunk. zarr-python and xarray leave out those that hold only the fill value, so a
sound copy of a store lacks some, and only the result's record can tell them from lost ones.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dndx.capture import counts_digest
from dndx.kernels.types import Array

# The planes of a mask, and the key under which its record counts the true values of each.
MASK_COUNTS = {"mask": "masked", "lifted": "lifted"}


def agrees_with_record(
    name: str,
    values: Array,
    fill_value: object,
    record: Mapping[str, Any],
    read: Callable[[str], Array],
) -> bool:
    """`values` hold the fill value where chunks are absent. `read` gives the result's others."""
    if name == "counts":
        return counts_digest(values) == record.get("digest")
    if name in MASK_COUNTS:
        return bool(np.count_nonzero(values) == record.get(MASK_COUNTS[name]))
    if name == "flags":
        valid = record.get("summary", {}).get("fractions", {}).get("valid", np.nan)
        return bool(abs(np.count_nonzero(values == 0) - valid * values.size) < 0.5)
    if name == "ground_truth":
        return fill_value == "NaN" and bool(read("flags")[np.isnan(values)].all())
    if name.startswith("dark_"):
        return fill_value == "NaN" and not np.isnan(values).any()
    return True  # Labels and figures, which dndx takes from the record.
