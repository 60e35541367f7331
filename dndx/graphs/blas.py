"""Keep BLAS on one thread while our code runs.

dask owns the cores, and a product that BLAS splits among threads is summed in another order, so
the last bits of a result would depend on OPENBLAS_NUM_THREADS and on the scheduler.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
# The setting is the process's: the first to enter notes it, and the last to leave restores it.
_inside = 0
_threads_before: list[int] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context or a decorator, for any number of threads at once."""
    global _inside
    libraries = _libraries()
    with _lock:
        if not _inside:
            _threads_before[:] = [library.get_num_threads() for library in libraries]
        _inside += 1
        for library in libraries:  # each time, as a build on OpenMP counts for each thread
            _set_threads(library, 1)
    try:
        yield
    finally:
        with _lock:
            _inside -= 1
            if not _inside:
                for library, threads in zip(libraries, _threads_before, strict=True):
                    _set_threads(library, threads)


def _set_threads(library: Any, threads: int) -> None:
    if library.get_num_threads() != threads:
        # Newer threadpoolctl obeys only the first thread that asked, until that is told to let go.
        let_go = getattr(library, "clear_controlling_thread", lambda force: None)
        let_go(force=True)
        library.set_num_threads(threads)
        let_go(force=True)


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (its BLAS, which Numba uses too, must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
