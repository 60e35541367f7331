"""Simulate a shoot as DNG files, one task a scene."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dndx.calibration.camera import load_camera
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, UsageError, counted
from dndx.graphs.tasks import task
from dndx.pipeline.add_noise import open_darks
from dndx.pipeline.output_folder import local_folder
from dndx.simulation.recipe import Recipe, make_recipes, read_scenes
from dndx.simulation.shoot import SceneShoot, write_scene


@dataclass(frozen=True)
class Simulated:
    """What `simulate` wrote."""

    folder: Path
    frames: list[dict[str, Any]]  # the true answer for each, as in its scene's answer.json
    failures: list[Failure]

    def __repr__(self) -> str:
        frames = counted(len(self.frames), "frame")
        failures = counted(len(self.failures), "failure")
        return f"<{frames} simulated into {self.folder}, with {failures}>"


def simulate(
    out: str | Path,
    scenes: Sequence[str | float | Path] | None = None,
    *,
    recipe: str | Path | None = None,
    **options: Any,
) -> Simulated:
    """Write a shoot with a known answer into `out`, a sub-folder a scene.

    Parameters
    ----------
    out
        The folder, which is made if need be.
    scenes
        Each is "photograph", "grass", "tiles", "chart", "flat", "dark", the level of a flat field,
        or the path of a picture or a raw file. The default is two photographs.
    recipe
        A YAML file that lists the scenes, in place of `scenes`.
    **options
        They hold for every scene. `camera`, `isos`, `references`, `burst`, `shape`, `nd_filter`,
        `noisy_nd_filter`, `read_noise`, `darks` and `seed` are explained by
        `dndx.simulation.recipe.Recipe`. The others are the fields of `Changes` and `Sensor` in
        `dndx.simulation.pair`, such as `shift`, `flicker`, `blur` and `binning`; levels and colours
        are the camera's.

    Returns
    -------
    Simulated
        The `folder`, the true answer for each of the `frames`, and the `failures`.

    Notes
    -----
    The scene is drawn in full colour on a canvas that is twice as fine as the sensor, or `binning`
    times. It is blurred, turned and moved, and only then sampled at each site of the colour filter.
    Beyond 1080 × 1536 pixels a drawn scene repeats, though its noise does not. Photons follow a
    Poisson law and read noise a Gaussian (Eq. 13), and values are rounded and clipped. The stated
    β2 includes the rounding. Each pixel draws its photons from a random stream of its own, so
    another processor's rounding cannot spread to other pixels.

    Unless they are given, gain, offset, shift and drift are drawn as in section 5.1 of the paper.
    On charts, flats and darks only the gain varies. The offset is an error in the black level of a
    scene's references, so give `offset=0` for a camera whose scenes all calibrate alike.

    Examples
    --------
    >>> folder = getfixture("tmp_path")
    >>> shoot = simulate(folder, ["chart"], camera="nexus-6p", isos=[1600], shape=(64, 96))
    >>> [frame["name"] for frame in shoot.frames]
    ['chart-1-reference', 'chart-1-iso1600']
    >>> shoot  # doctest: +ELLIPSIS
    <2 frames simulated into ..., with 0 failures>
    """
    if recipe is not None and scenes is not None:
        raise UsageError("A recipe lists its own scenes. Give scenes or a recipe, not both.")
    kinds = [scenes] if isinstance(scenes, str | Path) else scenes or ["photograph"] * 2
    listed = read_scenes(Path(recipe)) if recipe else [{"scene": kind} for kind in kinds]
    return shoot_recipes(out, make_recipes([_absolute(scene | options) for scene in listed]))


def shoot_recipes(out: str | Path, recipes: Sequence[Recipe]) -> Simulated:
    cameras = {name: load_camera(name) for name in {each.camera for each in recipes}}
    shoots = [SceneShoot(each, cameras[each.camera], open_darks(each.darks)) for each in recipes]
    folder = make_folder(out)
    jobs = [Job(s.recipe.name, partial(task, "simulate", write_scene, s, folder)) for s in shoots]
    outcome = run_jobs("simulate", jobs)
    frames = [frame for scene in outcome.results.values() for frame in scene]
    return Simulated(Path(out), frames, outcome.failures)


def make_folder(location: str | Path) -> Path:
    """Made before the work, so that a wrong place fails at once."""
    folder = local_folder(location)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DndxError(f"Cannot make {folder}: {error.strerror}. Name another folder.") from error
    return folder


def _absolute(options: dict[str, Any]) -> dict[str, Any]:
    """Workers may have another working folder."""
    scene = options.get("scene")
    if isinstance(scene, str | Path) and Path(scene).suffix:
        options["scene"] = str(Path(scene).absolute())
    if isinstance(options.get("camera"), Path):
        options["camera"] = str(options["camera"])
    if options.get("darks") and "://" not in str(options["darks"]):
        options["darks"] = str(Path(options["darks"]).expanduser().absolute())
    return options
