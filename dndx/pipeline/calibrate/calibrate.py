"""Find the noise of every camera and ISO in a store."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dndx.calibration.black_level import above_true_black
from dndx.calibration.camera import Camera
from dndx.calibration.sensors import mode_labels, with_sensor_labels
from dndx.capture import Capture
from dndx.errors import DndxError, Failure, UsageError
from dndx.pipeline.calibrate.camera_files import CameraFiles, CameraSource, export_cameras
from dndx.pipeline.calibrate.cameras import camera_noise, captures_key
from dndx.pipeline.calibrate.defects import describe, map_defects
from dndx.pipeline.calibrate.measure import Measured, body, calibration_inputs, measure_noise
from dndx.schema import Kind
from dndx.store.captures import label_camera, read_captures
from dndx.store.noise import CameraNoise, read_noise, write_noise
from dndx.store.store import Location, Store

logger = logging.getLogger(__name__)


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
    """Measure the noise of a store's cameras, for `open_noise`. Only new frames are read.

    Where one camera name covers several sensors, bodies or read-out modes, each gets a label of
    its own, such as "Fone F1 (wide)", and its frames bear that label from then on.

    Parameters
    ----------
    store : str or path
        The store's folder or URL.
    camera_files : str, path or a list of them
        Camera files, or names of shipped cameras. A camera named there takes its noise from the
        file, now and in later calls.
    measure : bool
        Forget the camera files of earlier calls, and return to the store's own frames.
    isos : list of int
        Settings to add that were not shot. Later calls keep them.
    export : str or path, optional
        A YAML file to write the camera to, or a folder for several cameras.

    Returns
    -------
    CalibrationResult
        The `cameras`, how many inputs were `surveyed`, the files `exported`, and the `failures`.
    """
    opened, isos = Store.open(store), set(isos)
    if any(iso <= 0 for iso in isos):
        raise UsageError(f"An ISO is a positive number, and {min(isos)} is not.")
    with opened.writing():
        stated = {capture.slot: capture for capture in read_captures(opened, as_stated=True)}
        if not stated:
            raise DndxError(f"{opened} has no captures to calibrate. Add some with `dndx ingest`.")
        before, captures = read_noise(opened), with_sensor_labels(list(stated.values()))
        files = CameraFiles(
            camera_files, {} if measure else before, {c.camera for c in stated.values()}
        )
        given = {c.camera: files.find(c.camera, stated[c.slot].camera) for c in captures}
        inputs = calibration_inputs(captures)
        needed = [i for i in inputs if not given[i.frames[0].camera] or i.setting == "dark frames"]
        measured = measure_noise(opened, needed)
        by_label = _by_label(captures, measured, given)
        cameras, failures = [], list(measured.failures)
        for label, own in by_label.items():
            sensor, model = own[0].camera, stated[own[0].slot].camera
            earlier = [n for n in before.values() if n.details.get("model", n.camera) == model]
            added = isos.union(*(noise.details.get("added_isos", ()) for noise in earlier))
            file = given[sensor] or files.find(label, model)
            try:
                noise = camera_noise(label, model, own, measured, file, added, before.get(label))
            except DndxError as error:
                failures.append(Failure(label, str(error)))
            else:
                cameras.append(noise)
        files.check_all_used(by_label)
        by_slot = {c.slot: noise for noise in cameras for c in by_label[noise.camera]}
        maps, map_slots, unread = map_defects(opened, inputs, by_slot)
        failed = {failure.item for failure in failures}
        failures += [failure for failure in unread if failure.item not in failed]
        for i, noise in enumerate(cameras):
            bodies = dict.fromkeys(map(body, by_label[noise.camera]))
            listed = [describe(maps[each]) for each in bodies if each in maps]
            cameras[i] = replace(noise, details=noise.details | {"defects": listed})
            _warn(cameras[i])
            write_noise(opened, cameras[i])
        for label, own in by_label.items():
            for capture in own:
                label_camera(opened, stated[capture.slot], label)
        _forget(opened, "surveys", {source.slot for source in inputs} | map_slots)
        _forget(opened, "noise", set(by_label))
    exported = export_cameras(cameras, by_label, Path(export)) if export is not None else []
    return CalibrationResult(cameras, measured.read, exported, failures)


def is_outdated(captures: Sequence[Capture], noise: Mapping[str, CameraNoise]) -> bool:
    """Whether `calibrate` has yet to see some of the store's captures, or has a newer method."""
    by_camera = defaultdict(list)
    for capture in captures:
        by_camera[capture.camera].append(capture)
    return any(
        camera not in noise or noise[camera].details.get("captures") != captures_key(own)
        for camera, own in by_camera.items()
    )


def _by_label(
    captures: Sequence[Capture], measured: Measured, given: Mapping[str, Camera | None]
) -> dict[str, list[Capture]]:
    """The captures of each sensor and mode. Their own `camera` names only the sensor."""
    by_label = defaultdict(list)
    for sensor in given:
        own = [capture for capture in captures if capture.camera == sensor]
        labels = {} if given[sensor] else mode_labels(own, above_true_black(measured.frames(own)))
        for capture in own:
            by_label[labels.get(capture.slot, sensor)].append(capture)
    return dict(sorted(by_label.items()))


def _warn(noise: CameraNoise) -> None:
    for iso, found in zip(noise.isos, noise.details["findings"], strict=True):
        for warning in found["remarks"]:
            logger.warning("%s, ISO %d: %s", noise.camera, iso, warning)


def _forget(store: Store, kind: Kind, current: set[str]) -> None:
    """Remove what was found of frames or cameras that the store no longer has."""
    for slot, entry in store.entries(kind).items():
        if slot not in current:
            store.remove(entry)
    store.tidy(kind)
