"""Errors that a user can fix. The command line prints them without a traceback."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

_CHOICES_SHOWN = 30
_CLUSTER_OPTIONS = ("workers", "n_workers", "memory_limit", "scheduler", "performance_report")


class DndxError(Exception):
    """An input or a step failed. The message names the file, the cause and the remedy."""


class UsageError(DndxError, ValueError):
    """The call itself is wrong, whatever the files hold."""


class UnusableStoreError(DndxError):
    """No other result could be read or stored either, so a batch stops at the first of these."""


@dataclass(frozen=True)
class Failure:
    """One item of a batch that failed while the rest went on."""

    item: str
    reason: str

    def __str__(self) -> str:
        is_named = re.search(rf"(?<!\w){re.escape(self.item)}(?!\w)", self.reason)
        return self.reason if is_named else f"{self.item}: {self.reason}"


def first_few(values: Iterable[object]) -> str:
    """For a message: the distinct values, or the first of very many."""
    distinct = list(dict.fromkeys(values))
    shown, more = ", ".join(map(repr, distinct[:_CHOICES_SHOWN])), len(distinct) - _CHOICES_SHOWN
    return f"{shown} and {more} more" if more > 0 else shown


def counted(count: int, noun: str) -> str:
    """For a message.

    >>> counted(1, "pair"), counted(3, "pair")
    ('1 pair', '3 pairs')
    """
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def refuse_cluster_options(options: Iterable[str]) -> None:
    """For functions that take any keyword: say what stands for the commands' cluster options."""
    for name in set(options) & set(_CLUSTER_OPTIONS):
        raise UsageError(
            f"{name}= is an option of the command line. In Python, dndx works on the active dask "
            "client, and on threads if there is none. For a cluster, call it within `with "
            'distributed.Client(n_workers=2):` or `with distributed.Client("tcp://HOST:8786"):`, '
            'in a script below `if __name__ == "__main__":`.'
        )
