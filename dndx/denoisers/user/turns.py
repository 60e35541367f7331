"""Users' denoisers take turns in a process, since many keep state between or within calls.

There is one lock for all, as two functions may share a network.
"""

import contextlib
import threading
from collections.abc import Iterator

# A denoiser may itself have dndx run another, on other threads. Each depth has its own lock.
_locks: dict[int, threading.Lock] = {}
_thread = threading.local()


def depth() -> int:
    """Within how many calls of denoisers this thread works."""
    return int(getattr(_thread, "depth", 0))


@contextlib.contextmanager
def at_depth(value: int) -> Iterator[None]:
    before, _thread.depth = depth(), value
    try:
        yield
    finally:
        _thread.depth = before


@contextlib.contextmanager
def one_at_a_time() -> Iterator[None]:
    with _locks.setdefault(depth(), threading.Lock()), at_depth(depth() + 1):
        yield
