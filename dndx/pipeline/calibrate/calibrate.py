"""Find the noise of every camera and ISO in a store."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from dndx.calibration.black_level import above_true_black
from dndx.calibration.camera import Camera
from dndx.calibration.camera_noise import camera_noise
from dndx.calibration.frames import FrameMeasurement
from dndx.calibration.records import CalibrationDetails, CameraNoise
from dndx.calibration.sensors import mode_labels, with_sensor_labels
from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, UsageError
from dndx.graphs.tasks import task
from dndx.pipeline.calibrate.camera_files import CameraFiles, CameraSource, export_cameras
from dndx.pipeline.calibrate.defects import map_defects
from dndx.pipeline.calibrate.inputs import body, calibration_inputs, captures_key
from dndx.pipeline.calibrate.measure import Measured, measure_noise
from dndx.records.printing import short_repr
from dndx.store.captures import label_camera, read_captures
from dndx.store.noise import read_noise, write_noise
from dndx.store.results import fingerprint
from dndx.store.store import Location, Store

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CalibrationResult:
    cameras: list[CameraNoise]
    surveyed: int  # pairs, single frames and sets of dark frames that this call read
    exported: list[Path]
    failures: list[Failure]

    __repr__ = short_repr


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
        A YAML file to write the camera to, a folder for several cameras, or a JSON file for
        darktable's noise profiles. It replaces only a file that dndx wrote and nobody has changed.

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
        needed = [i for i in inputs if i.is_dark or not given[i.frames[0].camera]]
        measured = measure_noise(opened, needed)
        by_label = _by_label(captures, measured, given)
        wanted = {}
        for label, own in by_label.items():
            sensor, model = own[0].camera, stated[own[0].slot].camera
            earlier = [n.details for n in before.values() if (n.details.model or n.camera) == model]
            added = isos.union(*(details.added_isos for details in earlier))
            file = given[sensor] or files.find(label, model)
            wanted[label] = _inputs(model, own, measured, file, added)
        cameras, failures = _pooled(by_label, measured, wanted, before)
        files.check_all_used(by_label)
        by_slot = {c.slot: noise for noise in cameras for c in by_label[noise.camera]}
        defects = map_defects(opened, inputs, by_slot)
        failed = {failure.item for failure in failures}
        failures += [failure for failure in defects.failures if failure.item not in failed]
        for i, noise in enumerate(cameras):
            bodies = dict.fromkeys(map(body, by_label[noise.camera]))
            maps = [defects.maps[each] for each in bodies if each in defects.maps]
            if maps != noise.details.defects:
                cameras[i] = replace(noise, details=replace(noise.details, defects=maps))
            if cameras[i] is not before.get(noise.camera):
                write_noise(opened, cameras[i])
            _warn(noise)
        for label, own in by_label.items():
            for capture in own:
                label_camera(opened, stated[capture.slot], label)
        opened.keep_only("surveys", {source.slot for source in needed} | defects.slots)
        opened.keep_only("noise", by_label)
    exported = export_cameras(cameras, by_label, Path(export)) if export is not None else []
    return CalibrationResult(cameras, measured.read, exported, failures)


def _pooled(
    by_label: Mapping[str, list[Capture]],
    measured: Measured,
    wanted: Mapping[str, CalibrationDetails],
    before: Mapping[str, CameraNoise],
) -> tuple[list[CameraNoise], list[Failure]]:
    """Each camera's calibration. Those whose inputs changed are fitted anew, side by side."""
    found = {n: before[n] for n in wanted if n in before and before[n].details.key == wanted[n].key}
    jobs = [
        Job(label, partial(task, "pool", _pool, label, own, measured.of(own), wanted[label]))
        for label, own in by_label.items()
        if label not in found
    ]
    outcome = run_jobs("noise", jobs)
    found |= {noise.camera: noise for noise in outcome.results.values()}
    return [found[n] for n in by_label if n in found], measured.failures + outcome.failures


def _pool(
    label: str, captures: list[Capture], measured: Measured, wanted: CalibrationDetails
) -> CameraNoise:
    return camera_noise(label, captures, list(measured.frames(captures)), wanted)


def _inputs(
    model: str,
    captures: Sequence[Capture],
    measured: Measured,
    file: Camera | None,
    added_isos: set[int],
) -> CalibrationDetails:
    """All that a camera's calibration is made from, with its `key`."""
    inputs: dict[str, Any] = {
        "model": model,
        "captures": captures_key(captures),
        "inputs": sorted(source.key for source in measured.inputs(captures)),
        "added_isos": sorted(added_isos),
        "camera_file": file.model_dump(exclude_defaults=True) if file else None,
    }
    key = fingerprint(inputs, [capture.details.covered_level for capture in captures])
    return CalibrationDetails(**inputs, key=key)


def _by_label(
    captures: Sequence[Capture], measured: Measured, given: Mapping[str, Camera | None]
) -> dict[str, list[Capture]]:
    """The captures of each sensor and mode. Their own `camera` names only the sensor."""
    by_label = defaultdict(list)
    for sensor in given:
        own = [capture for capture in captures if capture.camera == sensor]
        labels = {} if given[sensor] else mode_labels(own, _above_black(measured, own))
        for capture in own:
            by_label[labels.get(capture.slot, sensor)].append(capture)
    return dict(sorted(by_label.items()))


def _above_black(measured: Measured, captures: Sequence[Capture]) -> Iterator[FrameMeasurement]:
    """Lazily, since frames that all have the same tags need not be looked at."""
    yield from above_true_black(measured.frames(captures))


def _warn(noise: CameraNoise) -> None:
    for iso in noise.isos:
        for warning in noise.findings_at(iso).remarks:
            logger.warning("%s, ISO %d: %s", noise.camera, iso, warning)
