"""A small simulated shoot, taken through everything."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from dndx.errors import DndxError, Failure
from dndx.pipeline.report import report
from dndx.pipeline.run import run
from dndx.pipeline.scoring.benchmark import benchmark
from dndx.pipeline.scoring.score_dataset import has_scores
from dndx.pipeline.simulate import make_folder, shoot_recipes
from dndx.records.printing import short_repr
from dndx.shipped import CATALOGS
from dndx.simulation.recipe import make_recipes, read_scenes

_SHOOT, _STORE, _REPORT = "shoot", "shoot.zarr", "report.html"
_MARK = ".dndx-demo"
_CROPS, _CROP_SIZE = 1, 192  # enough to show scores, in a few seconds


@dataclass(frozen=True)
class Demo:
    shoot: Path
    store: Path
    report: Path
    scores: xr.Dataset  # as `open_scores` gives them

    __repr__ = short_repr


def demo(folder: str | Path = "dndx-demo") -> Demo:
    """Simulate a small shoot, make its ground truth, score BM3D on it, and write the report.

    A second call does only what is missing, and nothing that the demo did not write is changed.

    Parameters
    ----------
    folder : str or path
        It gets shoot/, shoot.zarr and report.html.

    Returns
    -------
    Demo
        The paths `shoot`, `store` and `report`, and the `scores` as `open_scores` gives them.
    """
    folder = make_folder(folder)
    _claim(folder)
    shoot, store, page = folder / _SHOOT, folder / _STORE, folder / _REPORT
    recipes = make_recipes(read_scenes(CATALOGS / "demo.yaml"))
    missing = [recipe for recipe in recipes if not (shoot / recipe.name).exists()]
    _stop_on(shoot_recipes(shoot, missing).failures)
    _stop_on(run(shoot, store).failures)
    # Other crops would replace the scores that the user has added since the first call.
    crops, size = (None, None) if has_scores(store) else (_CROPS, _CROP_SIZE)
    scored = benchmark(store, "bm3d", crops=crops, crop_size=size)
    _stop_on(scored.failures)
    if not page.exists():
        _stop_on(report(store, page).failures)
    return Demo(shoot, store, page, scored.scores)


def _stop_on(failures: Sequence[Failure]) -> None:
    if failures:
        raise DndxError("The demo cannot go on.\n" + "\n".join(map(str, failures)))


def _claim(folder: Path) -> None:
    """A user's own shoot or store could have these names, and must not get simulated frames."""
    if (folder / _MARK).exists():
        return
    for path in (folder / _SHOOT, folder / _STORE, folder / _REPORT):
        if path.exists() or path.is_symlink():
            raise DndxError(
                f"{path} was not made by the demo, and is left as it is. Name a new or empty "
                "folder for the demo."
            )
    (folder / _MARK).write_text(f"`dndx demo` made {_SHOOT}, {_STORE} and {_REPORT} here.\n")
