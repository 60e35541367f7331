"""How much reading one MAT file may take. A few bytes of either version can claim any size."""

import math
from collections.abc import Sequence

MAX_BYTES = 2 << 30  # of values; MATLAB's own limit for a variable of version 5
MAX_DEPTH = 32  # of cells and structs
BEST_PACKING = 1500  # bytes out for each byte in: a little more than Deflate or LZW can reach
_ALWAYS_BYTES, _ALWAYS_ARRAYS = 64 << 20, 10_000  # however small the file is
_BYTES_AN_ARRAY = 64  # of the file, at least


class OverBudgetError(ValueError):
    """Worded to follow the file's name."""


class Budget:
    def __init__(self, file_size: int, most_bytes: int = MAX_BYTES) -> None:
        self.limit = min(most_bytes, _ALWAYS_BYTES + BEST_PACKING * file_size)
        self._bytes = 0
        self._arrays_left = _ALWAYS_ARRAYS + file_size // _BYTES_AN_ARRAY

    def spend(self, shape: Sequence[int], item_size: int, depth: int) -> None:
        """Call before an array is read."""
        self._bytes += math.prod(shape) * item_size
        self._arrays_left -= 1
        if self._bytes > self.limit:
            raise OverBudgetError(
                f"claims an array of {' x '.join(map(str, shape))} values, which is beyond the "
                f"limit of {self.limit / 1e6:.0f} MB for this file"
            )
        if depth > MAX_DEPTH:
            raise OverBudgetError(f"is nested deeper than the limit of {MAX_DEPTH} levels")
        if self._arrays_left < 0:
            raise OverBudgetError("claims more arrays than the limit for a file of its size")
