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


def inlined(function: _Function) -> _Function:
    """Leave a function as it is for Python, and let compiled ones take its body in."""
    from numba.extending import register_jitable

    return register_jitable(inline="always")(function)
