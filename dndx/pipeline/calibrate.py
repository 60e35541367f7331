"""Find the noise of every camera and ISO in a store."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dndx.calibration.camera_file import Camera, load_camera
from dndx.calibration.pooling import MODEL_ERROR, IsoResult, interpolate, pool
from dndx.calibration.remarks import dark_remarks, digital_gain, remarks
from dndx.capture import Capture
from dndx.errors import DndxError, Failure, UsageError
from dndx.kernels.level_sets import channel_groups
from dndx.pipeline.camera_export import export_cameras
from dndx.pipeline.surveys import Surveyed, plan_visits, survey
from dndx.store.captures import read_captures
from dndx.store.noise import CameraNoise, read_noise, write_noise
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
        needed = [v for v in visits if v.frames[0].camera not in given or v.setting is None]
        surveyed = survey(opened, needed)
        cameras, failures = [], list(surveyed.failures)
        for name, captures in by_camera.items():
            extra = isos.union(before[name].details.get("added_isos", ()) if name in before else ())
            try:
                cameras.append(_camera_noise(captures, surveyed, given.get(name), extra))
            except DndxError as error:
                failures.append(Failure(name, str(error)))
            else:
                write_noise(opened, cameras[-1])
        _forget(opened, {visit.slot for visit in visits}, by_camera)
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
    matched = {}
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


def _camera_noise(
    captures: Sequence[Capture], surveyed: Surveyed, file: Camera | None, added_isos: set[int]
) -> CameraNoise:
    name, cfa = captures[0].camera, captures[0].colour_filter
    if other := next((c for c in captures if c.colour_filter.channels != cfa.channels), None):
        raise DndxError(
            f"{name} has two kinds of colour filter: {cfa} in {captures[0].label} and "
            f"{other.cfa} in {other.label}. Give each a camera name of its own in a catalog."
        )
    isos = sorted({c.iso for c in captures} | added_isos)
    if file:
        rows = [_from_file(file, iso, cfa.channels) for iso in isos]
    else:
        known = pool(surveyed.evidence(name), channel_groups(cfa.colours))
        known = known or _assumed(captures)
        rows = [known.get(iso) or interpolate(known, iso) for iso in isos]
    counts = {c.iso: _count(c) for c in captures}
    darks = surveyed.darks(name)
    findings = [
        _findings(row, counts.get(iso), [d for d in darks if d["iso"] == iso])
        for iso, row in zip(isos, rows, strict=True)
    ]
    for iso, found in zip(isos, findings, strict=True):
        for remark in found["remarks"]:
            logger.warning("%s, ISO %d: %s", name, iso, remark)
    beta, stderr = np.array([row.beta for row in rows]), np.array([row.stderr for row in rows])
    return CameraNoise(
        camera=name,
        isos=isos,
        channels=cfa.channels,
        beta1=beta[..., 0],
        beta2=beta[..., 1],
        beta1_stderr=stderr[..., 0],
        beta2_stderr=stderr[..., 1],
        origin=[row.origin for row in rows],
        details={
            "findings": findings,
            "inputs": sorted(v.key for v in surveyed.records if v.frames[0].camera == name),
            "added_isos": sorted(added_isos),
            "camera_file": file and file.model_dump(exclude_defaults=True),
        },
    )


def _findings(row: IsoResult, count: float | None, darks: list[dict[str, Any]]) -> dict[str, Any]:
    said = remarks(row, count) + [text for dark in darks for text in dark_remarks(dark, count)]
    gain = digital_gain(row.findings.get("steps", ()), count) if count else np.nan
    return row.findings | {"count": count, "digital_gain": gain, "darks": darks, "remarks": said}


def _from_file(camera: Camera, iso: int, channels: Sequence[str]) -> IsoResult:
    beta, entry = camera.noise_at(iso), camera.noise.get(iso)
    stderr = beta * MODEL_ERROR
    if entry and entry.beta1_stderr is not None and entry.beta2_stderr is not None:
        stderr[:, 0], stderr[:, 1] = entry.beta1_stderr, entry.beta2_stderr
    if camera.colour_filter.channels != tuple(channels):
        if np.ptp(beta, axis=0).any():
            raise DndxError(
                f"The camera file of {camera.name} is for the colour filter {camera.cfa}, and its "
                f"frames have the channels {', '.join(channels)}. Give this camera's own file."
            )
        beta, stderr = (np.tile(values[0], (len(channels), 1)) for values in (beta, stderr))
    return IsoResult(beta, stderr, "camera file" if entry else "interpolated from the camera file")


def _assumed(captures: Sequence[Capture]) -> dict[int, IsoResult]:
    """A typical sensor at base ISO, so that later steps have something to weight pixels by."""
    logger.warning(
        "%s: no frame shows measurable noise; they are dark frames, saturated, constant or tiny. "
        "Typical values are assumed. Add a well-exposed pair, or give --camera-file.",
        captures[0].camera,
    )
    beta = np.tile([2e-5, 1e-8], (captures[0].shape[0], 1))
    return {
        c.iso: IsoResult(beta * [c.iso / 100, (c.iso / 100) ** 2], beta * np.nan, "assumed")
        for c in captures
    }


def _count(capture: Capture) -> float | None:
    """The intensity of one count. Frames of floats, whose white is about 1, have none."""
    count = float(capture.scale.mean())
    return count if count < 0.1 else None


def _forget(store: Store, slots: set[str], cameras: Iterable[str]) -> None:
    """Remove what was found of frames and cameras that the store no longer has."""
    for kind, current in (("surveys", slots), ("noise", set(cameras))):
        for slot, entry in store.entries(kind).items():
            if slot not in current:
                store.remove(entry)
        store.tidy(kind)
