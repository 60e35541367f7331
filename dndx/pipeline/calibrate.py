"""Find the noise of every camera and ISO in a store."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from dndx.calibration.camera_file import Camera, load_camera
from dndx.capture import Capture
from dndx.errors import DndxError, Failure, UsageError
from dndx.pipeline.camera_export import export_cameras
from dndx.pipeline.camera_noise import camera_noise
from dndx.pipeline.surveys import survey
from dndx.pipeline.visits import plan_visits
from dndx.store.captures import read_captures
from dndx.store.noise import CameraNoise, read_noise, write_noise
from dndx.store.schema import Kind
from dndx.store.store import Location, Store

logger = logging.getLogger(__name__)

CameraSource = str | Path | Camera


@dataclass(frozen=True)
class CalibrationResult:
    cameras: list[CameraNoise]
    surveyed: int  # pairs, single frames and sets of dark frames that this call read
    exported: list[Path]
    failures: list[Failure]


def calibrate(
    store: Location,
    *,
    camera_files: CameraSource | Iterable[CameraSource] = (),
    measure: bool = False,
    isos: Iterable[int] = (),
    export: str | Path | None = None,
) -> CalibrationResult:
    """Calibrate the store's cameras; `open_noise` opens the result. Only new frames are read.

    A camera named in `camera_files` takes its noise from there, now and in later calls, until
    `measure` returns to its frames. `isos` adds settings that were not shot. `export` is a YAML
    file to write the camera to, or a folder for several cameras.
    """
    opened, isos = Store.open(store), set(isos)
    if any(iso <= 0 for iso in isos):
        raise UsageError(f"An ISO is a positive number, and {min(isos)} is not.")
    with opened.writing():
        by_camera = _by_camera(opened)
        before = read_noise(opened)
        given = {} if measure else _remembered(before)
        given |= _match(camera_files, by_camera)
        visits = plan_visits([c for captures in by_camera.values() for c in captures])
        needed = [
            v for v in visits if v.frames[0].camera not in given or v.frames[0].role == "dark"
        ]
        surveyed = survey(opened, needed)
        cameras, failures = [], list(surveyed.failures)
        for name, captures in by_camera.items():
            old = before.get(name)
            extra = isos.union(old.details.get("added_isos", ()) if old else ())
            try:
                cameras.append(camera_noise(captures, surveyed, given.get(name), extra, old))
            except DndxError as error:
                failures.append(Failure(name, str(error)))
            else:
                _warn(cameras[-1])
                write_noise(opened, cameras[-1])
        _forget(opened, "surveys", {visit.slot for visit in visits})
        _forget(opened, "noise", set(by_camera))
    exported = export_cameras(cameras, by_camera, Path(export)) if export is not None else []
    return CalibrationResult(cameras, surveyed.read, exported, failures)


def _by_camera(store: Store) -> dict[str, list[Capture]]:
    by_camera = defaultdict(list)
    for capture in read_captures(store):
        by_camera[capture.camera].append(capture)
    if not by_camera:
        raise DndxError(f"{store} has no captures to calibrate. Add some with `dndx ingest`.")
    return dict(by_camera)


def _remembered(stored: dict[str, CameraNoise]) -> dict[str, Camera]:
    files = {name: noise.details.get("camera_file") for name, noise in stored.items()}
    return {name: Camera.model_validate(file) for name, file in files.items() if file}


def _match(
    sources: CameraSource | Iterable[CameraSource], names: Iterable[str]
) -> dict[str, Camera]:
    matched: dict[str, Camera] = {}
    for source in [sources] if isinstance(sources, str | Path | Camera) else sources:
        camera = load_camera(source)
        if not (found := [name for name in names if camera.answers_to(name)]):
            where = "The camera given" if isinstance(source, Camera) else source
            raise DndxError(
                f"{where} describes {camera.name}, and the store holds {', '.join(names)}. If one "
                "of these is that camera, add its name under `aliases` in the file."
            )
        matched |= dict.fromkeys(found, camera)
    return matched


def _warn(noise: CameraNoise) -> None:
    for iso, found in zip(noise.isos, noise.details["findings"], strict=True):
        for remark in found["remarks"]:
            logger.warning("%s, ISO %d: %s", noise.camera, iso, remark)


def _forget(store: Store, kind: Kind, current: set[str]) -> None:
    """Remove what was found of frames or cameras that the store no longer has."""
    for slot, entry in store.entries(kind).items():
        if slot not in current:
            store.remove(entry)
    store.tidy(kind)
