"""The training loop: seeded, checkpointed, and the same for every method."""

import copy
import hashlib
import importlib
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from dndx.denoisers.common.trained import TRAINED, UNREADABLE, Model, nearest, read_groups
from dndx.errors import DndxError, UsageError
from dndx.graphs.blas import one_blas_thread
from dndx.kernels.types import Array
from dndx.limits import check_limits
from dndx.training.recipe import Recipe, Step
from dndx.training.soap import parameters
from dndx.writing import write_whole

SUFFIXES = (".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_SMALLEST_SIDE = 64
_SECONDS_BETWEEN_CHECKPOINTS = 30.0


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
    if name not in TRAINED:
        raise UsageError(f"{name!r} has no weights to train. Choose from {', '.join(TRAINED)}.")
    recipe: Recipe = importlib.import_module(f"dndx.training.{name}").RECIPE
    check_limits(effort=effort, seed=seed, hold_out=hold_out)
    target = Path(f"{name}.npz" if output is None else output)
    if target.suffix != ".npz":
        raise UsageError(f"{target} would not be known as weights. End its name in .npz.")
    if target.exists():
        raise DndxError(f"{target} exists. Remove it, or choose another output.")
    pictures = _read_pictures(Path(images), hold_out)
    counts = {sigma: max(1, round(count * effort)) for sigma, count in recipe.steps.items()}
    digest = hashlib.sha256()  # ties a checkpoint to its data
    for picture in pictures:
        digest.update(picture.tobytes())
    settings = {
        "method": name,
        "seed": seed,
        "steps": [list(level) for level in counts.items()],
        "pictures": len(pictures),
        "pictures_sha256": digest.hexdigest(),
    }
    checkpoint = target.with_name(f"{target.name}.checkpoint")
    finished: dict[int, Model] = {}  # the parameters as each noise level left them
    if checkpoint.exists():
        state, finished, done = _resume(checkpoint, settings)
    else:
        state, done = recipe.initial(np.random.default_rng(seed)), 0
        # An output that cannot be written shows now, not at the end.
        _write(checkpoint, {"state": state}, settings, done=done)

    saved = time.monotonic()
    with one_blas_thread():  # the same sums on any number of cores; these matrices are small
        for step in _steps(pictures, counts, seed, skip=done):
            if step.fine_tuning and step.number == 0:
                state = copy.deepcopy(nearest(finished, step.sigma))
            if not np.isfinite(recipe.update(state, step)):
                raise DndxError(
                    f"Training diverged in update {step.number} at σ = {step.sigma}. "
                    "Remove the checkpoint and try another seed."
                )
            done += 1
            if step.number == step.total - 1:
                finished[step.sigma] = parameters(state)
            if time.monotonic() - saved >= _SECONDS_BETWEEN_CHECKPOINTS:
                _write(checkpoint, {"state": state} | finished, settings, done=done)
                saved = time.monotonic()
            if on_update is not None:
                on_update(done, sum(counts.values()))

    _write(target, {sigma: recipe.export(finished[sigma]) for sigma in counts}, settings)
    checkpoint.unlink()
    return target


def _steps(pictures: list[Array], counts: dict[int, int], seed: int, skip: int) -> Iterator[Step]:
    for level, (sigma, total) in enumerate(counts.items()):
        for number in range(max(skip, 0), total):
            rng = np.random.default_rng([seed, level + 1, number])
            yield Step(pictures, rng, sigma, number, total, fine_tuning=level > 0)
        skip -= total


def _write(path: Path, groups: Mapping[Any, Model], settings: object, **values: Any) -> None:
    """Save the arrays as `group/name`. An interruption never leaves half of a file."""
    for group, arrays in groups.items():
        values |= {f"{group}/{name}": array for name, array in arrays.items()}

    def save(partial: Path) -> None:
        with partial.open("wb") as file:
            np.savez(file, settings=json.dumps(settings), **values)

    write_whole(path, save, make_folder=True, force=True)


def _resume(path: Path, settings: dict[str, Any]) -> tuple[Model, dict[int, Model], int]:
    """A checkpoint's state, finished levels and updates, if it is of the run with `settings`."""
    try:
        groups = read_groups(path)
        values, state = groups.pop(""), groups.pop("state")
        earlier, done = json.loads(str(values["settings"])), int(values["done"])
    except UNREADABLE as error:
        raise DndxError(f"{path} is damaged ({error}). Remove it to start again.") from error
    if changed := [key for key in settings if settings[key] != earlier.get(key)]:
        raise DndxError(
            f"{path} is from a run that differs in {', '.join(changed)}. "
            "Repeat that run's call, or remove the file to start again."
        )
    return state, {int(sigma): group for sigma, group in groups.items()}, done


def _read_pictures(folder: Path, hold_out: int) -> list[Array]:
    """Those in a folder and below it, by name, without the last few."""
    if not folder.is_dir():
        raise DndxError(f"{folder} is not a folder. Give a folder of clean pictures.")
    visible = folder.rglob("[!.]*")
    files = sorted(path for path in visible if path.suffix.lower() in SUFFIXES)
    if not files:
        raise DndxError(f"{folder} holds no picture. Give a folder of {', '.join(SUFFIXES)} files.")
    if hold_out >= len(files):
        raise DndxError(f"{folder} holds {len(files)} pictures. Hold out fewer than {hold_out}.")
    return [read_grey(path) for path in files[: len(files) - hold_out]]


def read_grey(path: Path) -> Array:
    """An 8-bit or 16-bit picture as grey values from 0 to 255."""
    try:
        with Image.open(path) as picture:
            if picture.mode == "F" or (picture.mode == "I" and picture.format == "TIFF"):
                raise DndxError(
                    f"{path} holds 32-bit values of unknown range. Save it with 16 bits."
                )
            if picture.mode.startswith("I"):
                plane = np.asarray(picture, np.float32) / np.float32(257)
            else:
                plane = np.asarray(picture.convert("L"), np.float32)
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise DndxError(f"{path} cannot be read ({error}). Replace or remove it.") from error
    if min(plane.shape) < _SMALLEST_SIDE:
        raise DndxError(
            f"{path} is {plane.shape[1]}×{plane.shape[0]}, and training needs {_SMALLEST_SIDE} "
            "pixels a side. Remove it."
        )
    return plane
