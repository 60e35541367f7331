"""Find the noise of every camera and ISO in a store."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dndx.calibration.camera import Camera, IsoNoise, load_camera, write_camera
from dndx.calibration.diagnostics import calibration_warnings, dark_warnings, digital_gain
from dndx.calibration.pooling import IsoResult, interpolate, pool
from dndx.capture import Capture
from dndx.errors import DndxError, Failure, UsageError
from dndx.kernels.calibration.iso import model_error
from dndx.kernels.calibration.level_sets import channel_groups
from dndx.pipeline.measure_noise import Measured, calibration_inputs, measure_noise
from dndx.schema import Kind
from dndx.store.captures import read_captures
from dndx.store.noise import NOISE_VARIABLES, CameraNoise, read_noise, write_noise
from dndx.store.results import fingerprint, to_jsonable
from dndx.store.store import Location, Store
from dndx.writing import plain_name

logger = logging.getLogger(__name__)

_METHOD = 1  # raised when the same measurements would give another calibration
_TYPICAL = np.array([2e-5, 1e-8])  # β of a large sensor at ISO 100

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
    """Measure the noise of a store's cameras, for `open_noise`. Only new frames are read.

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
        by_camera = _by_camera(opened)
        before = read_noise(opened)
        given = {} if measure else _remembered(before)
        given |= _match(camera_files, by_camera)
        inputs = calibration_inputs([c for captures in by_camera.values() for c in captures])
        needed = [
            v for v in inputs if v.frames[0].camera not in given or v.frames[0].role == "dark"
        ]
        measured = measure_noise(opened, needed)
        cameras, failures = [], list(measured.failures)
        for name, captures in by_camera.items():
            old = before.get(name)
            extra = isos.union(old.details.get("added_isos", ()) if old else ())
            try:
                cameras.append(_camera_noise(captures, measured, given.get(name), extra, old))
            except DndxError as error:
                failures.append(Failure(name, str(error)))
            else:
                _warn(cameras[-1])
                write_noise(opened, cameras[-1])
        _forget(opened, "surveys", {source.slot for source in inputs})
        _forget(opened, "noise", set(by_camera))
    exported = _export_cameras(cameras, by_camera, Path(export)) if export is not None else []
    return CalibrationResult(cameras, measured.read, exported, failures)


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


def _camera_noise(
    captures: Sequence[Capture],
    measured: Measured,
    file: Camera | None,
    added_isos: set[int],
    before: CameraNoise | None,
) -> CameraNoise:
    """`before` is returned if it was made from the same inputs."""
    name, cfa = captures[0].camera, captures[0].colour_filter
    if other := next((c for c in captures if c.colour_filter.channels != cfa.channels), None):
        raise DndxError(
            f"{name} has two kinds of colour filter: {cfa} in {captures[0].label} and "
            f"{other.cfa} in {other.label}. Give each a camera name of its own in a catalog."
        )
    isos = sorted({c.iso for c in captures} | added_isos)
    counts = {c.iso: _count(c) for c in captures}
    details: dict[str, Any] = {
        "inputs": sorted(v.key for v in measured.records if v.frames[0].camera == name),
        "added_isos": sorted(added_isos),
        "camera_file": file and file.model_dump(exclude_defaults=True),
    }
    details["key"] = fingerprint(_METHOD, details, isos, cfa.channels, counts)
    if before and before.details.get("key") == details["key"]:
        return before
    if file:
        rows = [_from_file(file, iso, cfa.channels) for iso in isos]
    else:
        known = pool(measured.frames(name), channel_groups(cfa.colours))
        rows = [_from_frames(known, iso, len(cfa.channels)) for iso in isos]
    darks = measured.darks(name)
    details["findings"] = [
        _findings(row, counts.get(iso), [d for d in darks if d["iso"] == iso])
        for iso, row in zip(isos, rows, strict=True)
    ]
    beta, stderr = np.array([row.beta for row in rows]), np.array([row.stderr for row in rows])
    rounding = np.array([(counts.get(iso) or 0) ** 2 / 12 * (not file) for iso in isos])
    return CameraNoise(
        camera=name,
        isos=isos,
        channels=list(cfa.channels),
        beta1=beta[..., 0],
        beta2=np.maximum(beta[..., 1], rounding[:, None]),
        beta1_stderr=stderr[..., 0],
        beta2_stderr=stderr[..., 1],
        origin=[row.origin for row in rows],
        details=to_jsonable(details),
    )


def _from_frames(known: dict[int, IsoResult], iso: int, channels: int) -> IsoResult:
    if known:
        return known.get(iso) or interpolate(known, iso)
    # Later steps need something to weight pixels by.
    beta = np.tile(_TYPICAL * [iso / 100, (iso / 100) ** 2], (channels, 1))
    return IsoResult(beta, beta * np.nan, "assumed")


def _from_file(camera: Camera, iso: int, channels: Sequence[str]) -> IsoResult:
    beta, entry = camera.noise_at(iso), camera.noise.get(iso)
    stderr = beta * model_error(camera.noise, iso)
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


def _findings(row: IsoResult, count: float | None, darks: list[dict[str, Any]]) -> dict[str, Any]:
    warnings = calibration_warnings(row, count) + [
        text for dark in darks for text in dark_warnings(dark, count)
    ]
    gain = digital_gain(row.findings.get("steps", ()), count) if count else np.nan
    return row.findings | {
        "count": count,
        "digital_gain": gain,
        "darks": darks,
        "remarks": warnings,
    }


def _count(capture: Capture) -> float | None:
    """The intensity of one count. Frames of floats, whose white is about 1, have none."""
    count = float(capture.scale.mean())
    return count if count < 0.1 else None


def _export_cameras(
    cameras: Sequence[CameraNoise], captures: Mapping[str, Sequence[Capture]], target: Path
) -> list[Path]:
    """`target` is a YAML file for a single camera, or else a folder."""
    is_file = target.suffix.lower() in (".yaml", ".yml")
    if is_file and len(cameras) > 1:
        raise DndxError(
            f"{target} can hold one camera, and the store has {len(cameras)}. Export to a folder."
        )
    paths: list[Path] = []
    for noise in cameras:
        stem = plain_name(noise.camera.casefold(), gap="-", length=80).strip("-") or "camera"
        stem += f"-{len(paths) + 1}" * (target / f"{stem}.yaml" in paths)
        paths.append(target if is_file else target / f"{stem}.yaml")
        write_camera(_describe(noise, captures[noise.camera]), paths[-1])
    return paths


def _describe(noise: CameraNoise, captures: Sequence[Capture]) -> Camera:
    # What the model over ISO gave is left out: it would come back as if it were measured.
    entries = {
        iso: IsoNoise.model_validate(
            {name: getattr(noise, name)[row].tolist() for name in NOISE_VARIABLES}
            | {"origin": noise.origin[row]}
        )
        for row, iso in enumerate(noise.isos)
        if not noise.origin[row].startswith(("interpolated", "assumed"))
    }
    if file := noise.details["camera_file"]:
        entries = Camera.model_validate(file).noise
    if not entries:
        raise DndxError(f"{noise.camera} has no measured noise to export. Add a well-exposed pair.")
    base = min(captures, key=lambda capture: capture.iso)
    rows, columns = base.colour_filter.period
    return Camera(
        name=noise.camera,
        width=base.shape[2] * columns,
        height=base.shape[1] * rows,
        cfa=base.cfa,
        black_level=base.black_level,
        white_level=base.white_level,
        base_iso=base.iso,
        white_balance=base.white_balance,
        colour_matrix=base.colour_matrix,
        noise=entries,
    )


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
