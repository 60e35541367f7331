"""A training run's state, as one file from which it can go on."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from dndx.denoisers.trained import UNREADABLE
from dndx.errors import DndxError
from dndx.training.recipe import Arrays


@dataclass
class Checkpoint:
    settings: dict[str, Any]
    state: Arrays
    """The parameters, and the optimiser's arrays."""
    done: int = 0
    finished: dict[int, Arrays] = field(default_factory=dict)
    """The parameters as each noise level left them."""

    def save(self, path: Path) -> None:
        groups = {"state": self.state} | {str(s): group for s, group in self.finished.items()}
        write_arrays(path, groups, settings=json.dumps(self.settings), done=self.done)

    @classmethod
    def resume(cls, path: Path, settings: dict[str, Any]) -> Self:
        """The run in `path`, if it is the one that `settings` describe."""
        groups: dict[str, Arrays] = {}
        try:
            with path.open("rb") as file, np.load(file) as stored:
                earlier, done = json.loads(str(stored["settings"])), int(stored["done"])
                for key in sorted(stored.keys() - {"settings", "done"}):
                    group, name = key.split("/")
                    groups.setdefault(group, {})[name] = stored[key]
            state = groups.pop("state")
        except UNREADABLE as error:
            raise DndxError(f"{path} is damaged ({error}). Remove it to start again.") from error
        if changed := [key for key in settings if settings[key] != earlier.get(key)]:
            raise DndxError(
                f"{path} is from a run that differs in {', '.join(changed)}. "
                "Repeat that run's call, or remove the file to start again."
            )
        return cls(settings, state, done, {int(sigma): group for sigma, group in groups.items()})


def write_arrays(path: Path, groups: Mapping[Any, Arrays], **values: Any) -> None:
    """Write beside the file and rename, so that an interruption never leaves half of one."""
    for group, arrays in groups.items():
        values |= {f"{group}/{name}": array for name, array in arrays.items()}
    partial = path.with_name(f"{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            np.savez(file, **values)
        partial.replace(path)
    except OSError as error:
        raise DndxError(f"{path} cannot be written ({error}). Choose another output.") from error
