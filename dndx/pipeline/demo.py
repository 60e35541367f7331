"""A small simulated shoot, taken through everything."""

from dataclasses import dataclass
from pathlib import Path

from dndx.errors import DndxError, Failure
from dndx.pipeline.run import run
from dndx.pipeline.simulate import shoot_recipes
from dndx.shipped import CATALOGS
from dndx.simulation.recipe import make_recipes, read_scenes

_SHOOT, _STORE, _REPORT = "shoot", "shoot.zarr", "report.html"
_MARK = ".dndx-demo"


@dataclass(frozen=True)
class Demo:
    shoot: Path
    store: Path
    failures: list[Failure]


def demo(folder: str | Path = "dndx-demo") -> Demo:
    """Simulate DNG files in `folder`/shoot, and take them through `run` into `folder`/shoot.zarr.

    Nothing that the demo did not write is changed, and a second call does only what is missing.
    """
    folder = Path(folder)
    _claim(folder)
    shoot, store = folder / _SHOOT, folder / _STORE
    recipes = make_recipes(read_scenes(CATALOGS / "demo.yaml"))
    missing = [recipe for recipe in recipes if not (shoot / recipe.name).exists()]
    failures = shoot_recipes(shoot, missing).failures
    failures += run(shoot, store).failures
    return Demo(shoot, store, failures)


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
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARK).write_text(f"`dndx demo` made {_SHOOT}, {_STORE} and {_REPORT} here.\n")
    except OSError as error:
        raise DndxError(f"Cannot write into {folder}: {error.strerror}. Choose another.") from error
