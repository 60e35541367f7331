"""Errors that a user can mend. The command line prints them without a traceback."""

import re
from dataclasses import dataclass


class DndxError(Exception):
    """An input or a step failed. The message names the file, the cause and the remedy."""


class UsageError(DndxError, ValueError):
    """The call itself is wrong, whatever the files hold."""


@dataclass(frozen=True)
class Failure:
    """One item of a batch that failed while the rest went on."""

    item: str
    reason: str

    def __str__(self) -> str:
        is_named = re.search(rf"(?<!\w){re.escape(self.item)}(?!\w)", self.reason)
        return self.reason if is_named else f"{self.item}: {self.reason}"
