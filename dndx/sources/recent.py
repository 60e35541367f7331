"""A short memory of what was read from a file, for the tasks that take its other frames."""

import threading
from collections.abc import Callable, Hashable
from typing import Any

from cachetools import TTLCache, cached

# The bytes, checksum and array of two files: a stack and its truth.
_values: TTLCache[Hashable, Any] = TTLCache(maxsize=6, ttl=20)
_reading = threading.Condition()  # so that threads wait for one reading
# At most one. The cache frees memory only when it is used, and a stack may be gigabytes.
_timers: list[threading.Timer] = []


@cached(_values, key=lambda key, make: key, condition=_reading)
def recent(key: Hashable, make: Callable[[], Any]) -> Any:
    """What `make` gave for this key a moment ago, or else gives now."""
    value = make()
    with _reading:
        if _timers:
            _timers.pop().cancel()
        _timers.append(timer := threading.Timer(_values.ttl + 1, _expire))
        timer.daemon = True
        timer.start()
    return value


def _expire() -> None:
    with _reading:
        _values.expire()
