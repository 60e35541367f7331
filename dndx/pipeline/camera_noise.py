"""One camera's calibration, from the surveys of its frames or from a camera file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dndx.calibration.camera_file import Camera
from dndx.calibration.pooling import IsoResult, interpolate, pool
from dndx.calibration.remarks import dark_remarks, digital_gain, remarks
from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.kernels.iso_model import model_error
from dndx.kernels.level_sets import channel_groups
from dndx.pipeline.surveys import Surveyed
from dndx.store.groups import fingerprint, plain
from dndx.store.noise import CameraNoise

_METHOD = 1  # raised when the same surveys would give another calibration
_TYPICAL = np.array([2e-5, 1e-8])  # β of a large sensor at ISO 100


def camera_noise(
    captures: Sequence[Capture],
    surveyed: Surveyed,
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
        "inputs": sorted(v.key for v in surveyed.records if v.frames[0].camera == name),
        "added_isos": sorted(added_isos),
        "camera_file": file and file.model_dump(exclude_defaults=True),
    }
    details["key"] = fingerprint(_METHOD, details, isos, cfa.channels, counts)
    if before and before.details.get("key") == details["key"]:
        return before
    if file:
        rows = [_from_file(file, iso, cfa.channels) for iso in isos]
    else:
        known = pool(surveyed.evidence(name), channel_groups(cfa.colours))
        rows = [_from_frames(known, iso, len(cfa.channels)) for iso in isos]
    darks = surveyed.darks(name)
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
        details=plain(details),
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
    said = remarks(row, count) + [text for dark in darks for text in dark_remarks(dark, count)]
    gain = digital_gain(row.findings.get("steps", ()), count) if count else np.nan
    return row.findings | {"count": count, "digital_gain": gain, "darks": darks, "remarks": said}


def _count(capture: Capture) -> float | None:
    """The intensity of one count. Frames of floats, whose white is about 1, have none."""
    count = float(capture.scale.mean())
    return count if count < 0.1 else None
