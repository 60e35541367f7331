"""One camera's calibration, as the store keeps it: from its measurements or its camera file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dndx import revisions
from dndx.calibration.black_level import BlackOffset, above_true_black, black_offsets
from dndx.calibration.camera import READ_NOISE_VARIABLES, Camera, read_noise_at
from dndx.calibration.diagnostics import (
    black_warnings,
    calibration_warnings,
    dark_warnings,
    digital_gain,
    own_noise_warnings,
)
from dndx.calibration.frames import one_count
from dndx.calibration.kernels.iso import model_error
from dndx.calibration.pooling import IsoResult, OwnNoise, pool
from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.kernels.types import Array
from dndx.pipeline.calibrate.measure import Measured
from dndx.records.fields import to_json
from dndx.store.noise import CameraNoise
from dndx.store.results import fingerprint

_LEAST_SHARE = 1e-4  # of its camera's noise that a frame is given, since weights divide by it


def captures_key(captures: Sequence[Capture]) -> str:
    """Changes when a camera's calibration may."""
    return fingerprint(
        revisions.MEASUREMENTS, revisions.CALIBRATION, sorted(capture.group for capture in captures)
    )


def camera_noise(
    label: str,
    model: str,
    captures: Sequence[Capture],
    measured: Measured,
    file: Camera | None,
    added_isos: set[int],
    before: CameraNoise | None,
) -> CameraNoise:
    """`before` is returned if it was made from the same inputs."""
    channels, isos = (
        captures[0].colour_filter.channels,
        sorted({c.iso for c in captures} | added_isos),
    )
    details: dict[str, Any] = {
        "model": model,
        "captures": captures_key(captures),
        "inputs": sorted(source.key for source in measured.inputs(captures)),
        "added_isos": sorted(added_isos),
        "camera_file": file and file.model_dump(exclude_defaults=True),
    }
    details["key"] = fingerprint(details, [c.details.get("covered_level") for c in captures])
    if before and before.details.get("key") == details["key"]:
        return before
    frames = list(measured.frames(captures))
    offsets = black_offsets(frames)
    own: list[OwnNoise] = []
    if file:
        results = {iso: _from_file(file, iso, channels) for iso in isos}
    else:
        results, own = pool(list(above_true_black(frames)), isos, len(channels))
    counts = {c.iso: one_count(c) for c in captures}
    pictures_first = sorted(captures, key=lambda capture: capture.role == "dark")
    findings = [
        _findings(
            results[iso],
            counts.get(iso),
            [f.dark for f in frames if f.dark and f.capture.iso == iso],
            {
                c.label: offsets[c.digest]
                for c in pictures_first
                if c.iso == iso and c.digest in offsets
            },
            [each for each in own if each.capture.iso == iso],
        )
        for iso in isos
    ]
    # Rounding to counts adds its variance whatever was measured.
    rounding = {iso: np.array([0, (counts.get(iso) or 0) ** 2 / 12 * (not file)]) for iso in isos}
    details |= {
        "findings": findings,
        "own_noise": {
            each.capture.digest: {
                "frame": each.capture.label,
                "beta": np.maximum(
                    each.beta,
                    rounding[each.capture.iso] + _LEAST_SHARE * results[each.capture.iso].beta,
                ),
            }
            for each in own
        },
        "black_offsets": {digest: o.value for digest, o in offsets.items() if o.value.any()},
    }
    beta = np.array([np.maximum(results[iso].beta, rounding[iso]) for iso in isos])
    stderr = np.array([results[iso].stderr for iso in isos])
    return CameraNoise(
        camera=label,
        isos=isos,
        channels=list(channels),
        beta1=beta[..., 0],
        beta2=beta[..., 1],
        beta1_stderr=stderr[..., 0],
        beta2_stderr=stderr[..., 1],
        origin=[results[iso].origin for iso in isos],
        details=to_json(details),
        read_noise=_read_noise(isos, findings, beta[..., 1]),
    )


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
    origin = "camera file" if entry else "interpolated from the camera file"
    return IsoResult(beta, stderr, origin, camera.read_noise_at(iso))


def _findings(
    result: IsoResult,
    count: float | None,
    darks: list[dict[str, Any]],
    offsets: dict[str, BlackOffset],
    own: list[OwnNoise],
) -> dict[str, Any]:
    warnings = calibration_warnings(result, count) + black_warnings(result, offsets, count)
    warnings += own_noise_warnings(own) + [text for d in darks for text in dark_warnings(d, count)]
    steps = result.findings.get("steps", ())
    shown = [offset.value.mean() for offset in offsets.values() if offset.source]
    return (
        {"quantisation_step": steps[0][1] if len(steps) else count}
        | result.findings
        | {
            "count": count,
            "digital_gain": digital_gain(steps, count) if count else np.nan,
            "black_offset": np.median(shown) if shown else np.nan,
            "darks": darks,
            "remarks": warnings,
        }
    )


def _read_noise(isos: list[int], findings: list[dict[str, Any]], beta2: Array) -> dict[str, Array]:
    """The findings that are variables too, as (iso, channel). An ISO without frames follows the
    others."""
    rows = dict(zip(isos, findings, strict=True))
    variance = dict(zip(isos, beta2.mean(axis=1), strict=True))
    known = {iso: row | {"beta2": variance[iso]} for iso, row in rows.items() if "row_sigma" in row}
    for iso in rows.keys() - known.keys() if known else ():
        rows[iso] = rows[iso] | read_noise_at(known, iso, variance[iso])
    return {
        name: np.array([[row.get(name)] * beta2.shape[1] for row in rows.values()], float)
        for name in (*READ_NOISE_VARIABLES, "black_offset")
    }
