"""A simulated scene on disk: DNG files, `answer.json`, and an `.answer.npz` for the arrays."""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from dndx.errors import DndxError
from dndx.formats.dng import write_dng
from dndx.kernels.types import Array
from dndx.simulation.shoot import SceneShoot

_ANSWER = "answer.json"
_ARRAYS = ".answer.npz"


def write_scene(shoot: SceneShoot, out: Path) -> list[dict[str, Any]]:
    """Write `out`/name, which appears whole or not at all. Returns each frame's answer."""
    folder = out / shoot.recipe.name
    _check_replaceable(folder)
    if not out.is_dir():
        raise DndxError(f"A worker cannot see {out}. Name a folder that all workers share.")
    with tempfile.TemporaryDirectory(prefix=".simulating-", dir=out) as scratch:
        draft = Path(scratch, "scene")
        draft.mkdir()
        frames = []
        for shot in shoot.shots():
            write_dng(draft / f"{shot.name}.dng", shot.counts, shot.tags)
            if shot.arrays:
                np.savez(draft / f"{shot.name}{_ARRAYS}", allow_pickle=False, **shot.arrays)
            frames.append({"scene": folder.name, "name": shot.name, **shot.answer})
            del shot  # or it would stay in memory while the next is made
        channels = shoot.sensor.colour_filter.channels
        record = {"recipe": shoot.recipe.model_dump(), "channels": channels, "frames": frames}
        (draft / _ANSWER).write_text(json.dumps(record, indent=2), encoding="utf-8")
        if folder.exists():
            shutil.rmtree(folder)
        draft.rename(folder)
    return frames


def read_arrays(out: Path, scene: str, name: str) -> dict[str, Array]:
    """A frame's `latent` image and, if it has them, its masks `moved` and `hot`."""
    with np.load(out / scene / f"{name}{_ARRAYS}") as arrays:
        return dict(arrays)


def _check_replaceable(folder: Path) -> None:
    """Only what an earlier simulation wrote may be replaced."""
    if not folder.exists():
        return
    try:
        frames = json.loads((folder / _ANSWER).read_text(encoding="utf-8"))["frames"]
        ours = {_ANSWER, *(frame["name"] + end for frame in frames for end in (".dng", _ARRAYS))}
    except (OSError, ValueError, KeyError, TypeError):
        ours = set()
    held = folder.iterdir() if folder.is_dir() else [folder]
    if foreign := sorted(path for path in held if path.name not in ours):
        raise DndxError(
            f"{foreign[0]} was not written by the simulator, so {folder} is left as it is. Move "
            "that file away, or choose another folder."
        )
