"""Array aliases, and the one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numpy.typing import NDArray

Array = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise; NaN keeps its meaning of "no pixel here".
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}


def compiled(function: _Function) -> _Function:
    """Compile with Numba: cached, without the GIL, and on one thread, as dask owns the others."""
    import numba

    options: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy"}
    return cast(_Function, numba.njit(nogil=True, cache=True, **options)(function))
