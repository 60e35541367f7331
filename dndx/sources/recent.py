"""A short memory of what was read from a file, for the tasks that take its other frames."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

_KEPT = 6  # the bytes, checksum and array of two files: a stack and its truth
_IDLE_SECONDS = 5  # after which the memory is given back


class _Recent:
    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}
        self._lock = threading.RLock()  # so that threads wait for one reading
        self._timer: threading.Timer | None = None

    def __call__(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave for this key a moment ago, or else gives now."""
        with self._lock:
            value: T = self._values.pop(key) if key in self._values else make()
            self._values[key] = value
            while len(self._values) > _KEPT:
                del self._values[next(iter(self._values))]
            if self._timer:
                self._timer.cancel()
            self._timer = threading.Timer(_IDLE_SECONDS, self.forget)
            self._timer.daemon = True
            self._timer.start()
            return value

    def forget(self) -> None:
        with self._lock:
            if self._timer is threading.current_thread():  # no use came in between
                self._values.clear()


recent = _Recent()
