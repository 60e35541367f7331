"""From a camera on a tripod to a folder of checked pairs."""

import logging
import os
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from dndx.errors import DndxError, Failure, UsageError, first_few
from dndx.pipeline.output_folder import local_folder
from dndx.pipeline.run import run
from dndx.pipeline.upkeep.info import describe_pair
from dndx.records.printing import short_repr
from dndx.shooting import choices
from dndx.shooting.camera import Camera, connected
from dndx.shooting.shot_list import Shot, plan
from dndx.sources.entry import SourceFrame
from dndx.sources.folder import RAW_SUFFIXES, folder_entries
from dndx.sources.read import read_capture
from dndx.sources.shutter import marked_seconds, marking
from dndx.sources.urls import File
from dndx.writing import flush, make_folders, write_whole

logger = logging.getLogger(__name__)

_MORE_REFERENCES = 2  # at each asking
_NO_FOLDER = r"^$|^\.|\.zarr$|\x00"  # or one that `dndx run` passes over
_SET_ASIDE = ".not-as-planned"  # hidden, so that `dndx run` passes it over


@dataclass(frozen=True)
class ShootResult:
    """The `files` that were taken now, and the `pairs` of the scenes as `info` describes them."""

    folder: Path
    files: list[Path] = field(default_factory=list)
    pairs: list[dict[str, Any]] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)

    __repr__ = short_repr


class _Setting(NamedTuple):
    """A shot's ISO, and both its settings as the camera spells them."""

    iso: int
    iso_choice: str
    time_choice: str


def shoot(
    folder: str | os.PathLike[str],
    exposure: float | str,
    isos: Iterable[int | str] = (),
    *,
    scenes: str | Iterable[str] = "scene",
    references: int = 4,
    chart: bool = False,
    port: str | None = None,
    model: str | None = None,
    ask: bool | None = None,
    **options: Any,
) -> ShootResult:
    """Drive a camera through the shots of `plan`, and judge each scene while the tripod stands.

    The plan is checked against the camera before the first frame. Frames that the folder holds
    already are not taken again, so a second call goes on where the first stopped.

    Parameters
    ----------
    folder : str or path
        It gets a sub-folder for each scene, and `run` takes it as it is.
    exposure : float or str
        The time that is right at base ISO, in seconds: 0.25 or "1/4".
    isos : iterable of int
        Each scene gets one noisy frame at each. By default every stop up to 6400.
    scenes : str or iterable of str
        The names of the scenes.
    references : int
        Frames at base ISO in each scene.
    chart : bool
        Add a scene "chart", which calibrates the noise.
    port, model : str, optional
        As gphoto2 spells them, such as "ptpip:HOST". By default the first camera on USB.
    ask : bool, optional
        Wait before each scene, and offer more references after it. By default only at a terminal.
    **options
        `base_iso`, `steps` and `fastest`, as in `plan`.

    Returns
    -------
    ShootResult
        The `folder`, the `files` that were taken now, the `pairs` with their verdicts and advice,
        and the `failures` in judging them.

    Raises
    ------
    DndxError
        If the camera cannot take the plan, or fails on the way.
    """
    planned = plan(exposure, isos, scenes=scenes, references=references, chart=chart, **options)
    result, waiting = ShootResult(local_folder(folder)), dict(planned.scenes)
    _check_names(list(waiting))
    ask = sys.stdin is not None and sys.stdin.isatty() if ask is None else ask
    with connected(port, model) as camera:
        _check_ready(camera)
        settings = {name: _settings(camera, shots) for name, shots in waiting.items()}
        for name, listed in settings.items():
            _missing(result.folder / name, listed)  # refuses frames of another plan
        usual, done = next(iter(settings.values())), list[str]()
        while settings:
            done.append(name := next(iter(settings)))
            listed = settings.pop(name)
            if ask and _missing(result.folder / name, listed):
                _answer(f"Set up {name}, then press Enter. ")
            if not _shoot_scene(camera, result, name, listed, ask):
                break
            if ask and not settings and (name := _next_name(done)):
                settings[name] = usual
    return result


def _shoot_scene(
    camera: Camera, result: ShootResult, name: str, settings: list[_Setting], ask: bool
) -> bool:
    """Returns whether to go on to the next."""
    folder = result.folder / name
    with tempfile.TemporaryDirectory(prefix="dndx-") as store:
        while True:
            _check_ready(camera)  # a dial may have been turned meanwhile
            for stem, setting in _missing(folder, settings).items():
                result.files.append(_take(camera, setting, folder, stem))
            judged = run(folder, store, scene=name)
            pairs = [describe_pair(pair) for pair in (*judged.kept, *judged.made)]
            for pair in pairs:
                told = f"{name}, ISO {pair['iso']}: {pair['verdict']}. {' '.join(pair['advice'])}"
                logger.info("%s", told.strip())
            question = "m for more references, q to quit, or Enter for the next scene: "
            answer = _answer(question).lower() if ask else ""
            if answer != "m":
                result.pairs.extend(pairs)
                result.failures.extend(judged.failures)
                if not (pairs or judged.failures):
                    result.failures.append(Failure(name, "its frames make no pair."))
                return answer != "q"
            taken = len(list(folder.glob(f"iso{settings[0].iso}-*")))
            settings = [settings[0]] * (taken + _MORE_REFERENCES)


def _check_names(names: Sequence[str]) -> None:
    """A scene is named by its folder, and `dndx run` gives some folders a meaning of their own."""
    paths = {f"{name}/frame.dng": name for name in names}
    entries = folder_entries({path: File(f"/{path}", 1, "") for path in paths}, with_dumps=False)
    for entry, name in zip(entries, names, strict=True):
        parts = name.split("/")
        is_odd = any(re.search(_NO_FOLDER, part) or len(os.fsencode(part)) > 255 for part in parts)
        if is_odd or entry.scene != name or entry.defaults:
            raise UsageError(f"{name!r} cannot name the folder of a scene. Give another name.")


def _check_ready(camera: Camera) -> None:
    if hindrance := choices.hindrance(camera.settings()):
        raise DndxError(f"The camera {hindrance}, and give the same command again.")


def _settings(camera: Camera, shots: Sequence[Shot]) -> list[_Setting]:
    isos, times = camera.choices("iso"), camera.choices(camera.time_setting)
    if not (isos and times):
        raise DndxError(
            f"The camera lets no program set its {'time' if isos else 'ISO'}. Turn its dial to M, "
            "and choose remote control in its menu for USB."
        )
    settings = []
    for shot in shots:
        iso, wanted = choices.listed_iso(isos, shot.iso), marked_seconds(shot.shutter)
        if iso is None:
            offered = first_few(filter(None, map(choices.iso_value, isos)))
            raise DndxError(f"The camera has no ISO {shot.iso}. It has {offered}.")
        if (time := choices.nearest_time(times, wanted)) is None:
            known = sorted(filter(None, map(choices.seconds, times))) or [0]
            raise DndxError(
                f"The camera has no time near {shot.shutter} s, which ISO {shot.iso} needs. Its "
                f"times run from {known[0]:g} to {known[-1]:g} s. Change the aperture or the light."
            )
        settings.append(_Setting(shot.iso, iso, time))
    for shot, setting in dict(zip(shots, settings, strict=True)).items():
        if not choices.is_time(setting.time_choice, marked_seconds(shot.shutter)):
            logger.info(
                "The camera's nearest time to %s s is %s.", shot.shutter, setting.time_choice
            )
    return settings


def _missing(folder: Path, settings: Sequence[_Setting]) -> dict[str, _Setting]:
    """The shots that the scene's folder lacks, by the names of their files."""
    missing, numbers = {}, Counter[int]()
    for setting in settings:
        numbers[setting.iso] += 1
        stem = f"iso{setting.iso}-{numbers[setting.iso]}"
        files = [path for path in folder.glob(f"{stem}.*") if path.suffix in RAW_SUFFIXES]
        if not files:
            missing[stem] = setting
        elif difference := _difference(files[0], setting):
            raise DndxError(
                f"{files[0]} {difference}, so it is of another shoot. It was left as it is; give "
                "the scene another name, or move its folder away."
            )
    return missing


def _take(camera: Camera, setting: _Setting, folder: Path, stem: str) -> Path:
    make_folders(folder)
    camera.set("iso", setting.iso_choice)
    camera.set(camera.time_setting, setting.time_choice)
    photograph = camera.capture()
    content, aside = camera.download(photograph), folder / _SET_ASIDE
    # It takes its place in the scene only once it is known to be as planned.
    unchecked = aside / f"{stem}-{len(list(aside.glob('*'))) + 1}{photograph.suffix}"
    write_whole(unchecked, lambda path: path.write_bytes(content), make_folder=True, force=True)
    camera.release(photograph)
    if difference := _difference(unchecked, setting):
        raise DndxError(
            f"The camera's frame {difference}. Switch off Auto ISO and bracketing, and give the "
            f"same command again. The frame was put aside as {unchecked}."
        )
    path = unchecked.rename(folder / f"{stem}{photograph.suffix}")
    flush(folder)
    if not any(aside.iterdir()):
        aside.rmdir()
    logger.info("Took %s/%s.", folder.name, path.name)
    return path


def _difference(path: Path, setting: _Setting) -> str | None:
    """How the file's tags differ from the plan, in words."""
    capture, _ = read_capture(SourceFrame(File(path.as_posix(), path.stat().st_size, ""), "shoot"))
    seconds = capture.exposure_time
    if choices.is_iso(setting.iso, capture.iso) and choices.is_time(setting.time_choice, seconds):
        return None
    found = f"ISO {capture.iso} and {f'{marking(seconds)} s' if seconds else 'no time'}"
    return f"has {found}, where the plan has ISO {setting.iso} and {setting.time_choice}"


def _next_name(done: Sequence[str]) -> str:
    while name := _answer("The name of the next scene, or Enter to end: "):
        try:
            _check_names([*done, name] if name not in done else [""])
        except UsageError:
            print(f"{name!r} is taken, or cannot name a folder.", file=sys.stderr)
        else:
            break
    return name


def _answer(question: str) -> str:
    print(question, end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip()
