"""The training loop: seeded, checkpointed, and the same for every method."""

import copy
import importlib
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from dndx.denoisers.common.trained import UNREADABLE, nearest
from dndx.errors import DndxError, UsageError
from dndx.graphs.blas import one_blas_thread
from dndx.limits import check_limits
from dndx.training.images import TrainingImages, image_files, read_grey
from dndx.training.recipe import Arrays, Recipe, Step
from dndx.training.soap import parameters
from dndx.writing import write_whole

METHODS = ("epll", "foe", "mlp", "tnrd")
_SECONDS_BETWEEN_CHECKPOINTS = 30.0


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
    """Save the arrays as `group/name`. An interruption never leaves half of a file."""
    for group, arrays in groups.items():
        values |= {f"{group}/{name}": array for name, array in arrays.items()}

    def save(partial: Path) -> None:
        with partial.open("wb") as file:
            np.savez(file, **values)

    write_whole(path, save, make_folder=True)


def train(
    name: str,
    images: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    seed: int = 0,
    effort: float = 1.0,
    hold_out: int = 0,
    on_update: Callable[[int, int], None] | None = None,
) -> Path:
    """Train a denoiser on a folder of clean pictures.

    An interrupted run leaves ``OUTPUT.checkpoint``, from which the same call carries on.

    Parameters
    ----------
    name : {"epll", "foe", "mlp", "tnrd"}
        The method.
    images : str or path
        A folder of 8-bit or 16-bit pictures. Colour is turned to grey.
    output : str or path, optional
        The file to write, by default ``NAME.npz``. It must not exist.
    seed : int
        Fixes the starting point, the crops and the noise.
    effort : float
        The number of updates, as a multiple of what the shipped weights had.
    hold_out : int
        How many pictures, the last by name, to leave out for validation.
    on_update : callable, optional
        Called after each update with the number done and their total.

    Returns
    -------
    pathlib.Path
        The weights, which `benchmark` takes as a denoiser.
    """
    recipe = _recipe(name)
    check_limits(effort=effort, seed=seed, hold_out=hold_out)
    target = Path(f"{name}.npz" if output is None else output)
    if target.suffix != ".npz":
        raise UsageError(f"{target} would not be known as weights. End its name in .npz.")
    if target.exists():
        raise DndxError(f"{target} exists. Remove it, or choose another output.")
    pictures = _read_pictures(Path(images), hold_out)
    counts = {sigma: max(1, round(count * effort)) for sigma, count in recipe.steps.items()}
    settings = {
        "method": name,
        "seed": seed,
        "steps": [list(level) for level in counts.items()],
        "pictures": len(pictures.planes),
        "pictures_sha256": pictures.digest(),
    }
    checkpoint = target.with_name(f"{target.name}.checkpoint")
    if checkpoint.exists():
        run = Checkpoint.resume(checkpoint, settings)
    else:
        run = Checkpoint(settings, recipe.initial(np.random.default_rng(seed)))
        run.save(checkpoint)  # An output that cannot be written shows now, not at the end.

    saved = time.monotonic()
    with one_blas_thread():  # the same sums on any number of cores; these matrices are small
        for step in _steps(pictures, counts, seed, skip=run.done):
            _advance(recipe, run, step)
            if time.monotonic() - saved >= _SECONDS_BETWEEN_CHECKPOINTS:
                run.save(checkpoint)
                saved = time.monotonic()
            if on_update is not None:
                on_update(run.done, sum(counts.values()))

    models = {sigma: recipe.export(run.finished[sigma]) for sigma in counts}
    write_arrays(target, models, settings=json.dumps(settings))
    checkpoint.unlink()
    return target


def _recipe(name: str) -> Recipe:
    if name not in METHODS:
        raise UsageError(f"{name!r} has no weights to train. Choose from {', '.join(METHODS)}.")
    recipe: Recipe = importlib.import_module(f"dndx.training.{name}").RECIPE
    return recipe


def _read_pictures(folder: Path, hold_out: int) -> TrainingImages:
    files = image_files(folder)
    if hold_out >= len(files):
        raise DndxError(f"{folder} holds {len(files)} pictures. Hold out fewer than {hold_out}.")
    return TrainingImages([read_grey(path) for path in files[: len(files) - hold_out]])


def _steps(
    pictures: TrainingImages, counts: dict[int, int], seed: int, skip: int
) -> Iterator[Step]:
    for level, (sigma, total) in enumerate(counts.items()):
        for number in range(max(skip, 0), total):
            rng = np.random.default_rng([seed, level + 1, number])
            yield Step(pictures, rng, sigma, number, total, fine_tuning=level > 0)
        skip -= total


def _advance(recipe: Recipe, run: Checkpoint, step: Step) -> None:
    """Make one update. A noise level starts from the nearest one that is finished."""
    if step.fine_tuning and step.number == 0:
        run.state = copy.deepcopy(nearest(run.finished, step.sigma))
    if not np.isfinite(recipe.update(run.state, step)):
        raise DndxError(
            f"Training diverged in update {step.number} at σ = {step.sigma}. "
            "Remove the checkpoint and try another seed."
        )
    run.done += 1
    if step.number == step.total - 1:
        run.finished[step.sigma] = parameters(run.state)
