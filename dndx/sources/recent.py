"""A short memory of what was read from a file, for the tasks that take its other frames."""

import threading
from collections.abc import Callable, Hashable
from typing import Any

from cachetools import TTLCache, cached

# The bytes, checksum, headers and array of two files: a stack and its truth.
_values: TTLCache[Hashable, Any] = TTLCache(maxsize=10, ttl=20)
_reading = threading.Condition()  # so that threads wait for one reading
# At most one. The cache frees memory only when it is used, and a stack may be gigabytes.
_timers: list[threading.Timer] = []


def recent(key: Hashable, make: Callable[[], Any]) -> Any:
    """What `make` gave for this key a moment ago, or else gives now."""
    value = _made(key, make)
    with _reading:
        _values[key] = value  # anew, so that it stays for as long as the stack takes
        if _timers:
            _timers.pop().cancel()
        _timers.append(timer := threading.Timer(_values.ttl + 1, _expire))
        timer.daemon = True
        timer.start()
    return value


@cached(_values, key=lambda key, make: key, condition=_reading)
def _made(key: Hashable, make: Callable[[], Any]) -> Any:
    return make()


def _expire() -> None:
    with _reading:
        _values.expire()
