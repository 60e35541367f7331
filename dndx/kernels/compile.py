"""The one way in which kernels are compiled."""

import functools
import logging
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

logger = logging.getLogger(__name__)

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that loops vectorise; NaN keeps its meaning of "no pixel here".
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz", "afn"}

# What is called, from any thread, when this process or one of its workers first compiles.
on_compiling: list[Callable[[], None]] = []


def compiled(function: _Function, **options: Any) -> _Function:
    """Compile with Numba: cached, without the GIL, and on one thread, as dask owns the others."""
    import numba

    _listen_for_compiling()
    options |= {"fastmath": _FAST_MATH, "error_model": "numpy"}
    return cast(_Function, numba.njit(nogil=True, cache=True, **options)(function))


def subroutine(function: _Function) -> _Function:
    """Compile a function that compiled ones call, so that each takes in a copy of its own.

    Else the process that compiled it would run another optimisation of it than those that load the
    cache, and their results would differ in the last bit.
    """
    return compiled(function, forceinline=True)


def inlined(function: _Function) -> _Function:
    """Leave a function as it is for Python, and let compiled ones take its body in."""
    from numba.extending import register_jitable

    return register_jitable(inline="always")(function)


@functools.cache
def announce_compiling() -> None:
    """Once a process. Without a word, the wait would look like a hang."""
    notice = "Compiling kernels for this machine. This can take a minute, and is done only once."
    if logger.hasHandlers():
        logger.info(notice)
    else:
        print(f"dndx: {notice}", file=sys.stderr)
    for callback in on_compiling:
        callback()


@functools.cache
def _listen_for_compiling() -> None:
    from numba.core import event

    class Listener(event.Listener):
        """Numba tells it only of what is not in the cache."""

        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func.__module__.startswith("dndx."):
                announce_compiling()

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Listener())
