"""One camera's calibration, from what its frames showed or from its camera file."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dndx.calibration.black_level import above_true_black, black_offsets
from dndx.calibration.camera import Camera, read_noise_at
from dndx.calibration.dark_warnings import black_warnings, dark_warnings
from dndx.calibration.diagnostics import calibration_warnings, digital_gain, own_noise_warnings
from dndx.calibration.frames import FrameMeasurement
from dndx.calibration.kernels.iso import error_at_iso
from dndx.calibration.pooling import IsoResult, OwnNoise, pool
from dndx.calibration.records import (
    READ_NOISE,
    BlackOffset,
    CalibrationDetails,
    CameraNoise,
    DarkFigures,
    FrameNoise,
    IsoFindings,
)
from dndx.calibration.subtraction import has_dark_current
from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.kernels.types import Array

_LEAST_SHARE = 1e-4  # of its camera's noise that a frame is given, since weights divide by it


def camera_noise(
    label: str,
    captures: Sequence[Capture],
    frames: Sequence[FrameMeasurement],
    details: CalibrationDetails,
) -> CameraNoise:
    """`details` give the camera file and the added ISOs, and come back with what was found."""
    channels = captures[0].colour_filter.channels
    isos = sorted({c.iso for c in captures}.union(details.added_isos))
    counts = {c.iso: _one_count(c) for c in captures}
    floors = {iso: np.zeros(2) for iso in isos}
    own: list[OwnNoise] = []
    offsets = black_offsets(frames, captures)
    if details.camera_file:
        file = Camera.model_validate(details.camera_file)
        results = {iso: _from_file(file, iso, channels) for iso in isos}
    else:
        results, own = pool(above_true_black(_showing_noise(frames), offsets), isos, len(channels))
        results = {
            iso: _with_black_error(result, [f for f in frames if f.capture.iso == iso], offsets)
            for iso, result in results.items()
        }
        # Rounding to counts adds its variance whatever was measured.
        floors |= {iso: np.array([0, count**2 / 12]) for iso, count in counts.items() if count}
    measured = {frame.capture for frame in frames}
    with_offset = sorted(captures, key=lambda capture: capture.role == "dark")
    with_offset = [c for c in with_offset if c in measured]
    findings = [
        _findings(
            results[iso],
            counts.get(iso),
            [f.dark for f in frames if f.dark and f.capture.iso == iso],
            {c.label: offsets[c.digest] for c in with_offset if c.iso == iso},
            [each for each in own if each.capture.iso == iso],
            is_measured=not details.camera_file,
        )
        for iso in isos
    ]
    own_noise = {}
    for each in own:
        least = floors[each.capture.iso] + _LEAST_SHARE * results[each.capture.iso].beta
        own_noise[each.capture.digest] = FrameNoise(
            each.capture.label, np.maximum(each.beta, least)
        )
    beta = np.array([np.maximum(results[iso].beta, floors[iso]) for iso in isos])
    stderr = np.array([results[iso].stderr for iso in isos])
    shifted = {
        d: o for d, o in offsets.items() if o.value.any() or o.doubt or o.of_pair is not None
    }
    return CameraNoise(
        camera=label,
        isos=isos,
        channels=list(channels),
        beta1=beta[..., 0],
        beta2=beta[..., 1],
        beta1_stderr=stderr[..., 0],
        beta2_stderr=stderr[..., 1],
        origin=[results[iso].origin for iso in isos],
        details=replace(details, findings=findings, own_noise=own_noise, black_levels=shifted),
        **_read_noise(isos, findings, beta[..., 1]),
    )


def _showing_noise(frames: Sequence[FrameMeasurement]) -> list[FrameMeasurement]:
    """Without the dark frames whose variance is not the read noise.

    A lone one may be a master dark, the mean of many, so it counts only where nothing else does.
    The pattern of dark current is alike in both frames of a pair, so none was taken for noise.
    """

    def without_current(frame: FrameMeasurement) -> FrameMeasurement:
        if not (frame.dark and has_dark_current(frame.dark.exposure_time)):
            return frame
        _, fixed = frame.dark.variances()
        return replace(frame, dark=replace(frame.dark, fixed_variance=0 * fixed))

    sound = [without_current(f) for f in frames if not (f.dark and f.dark.is_mostly_clipped)]

    def is_lone(frame: FrameMeasurement) -> bool:
        return frame.dark is not None and len(frame.dark.inputs) == 1

    shown = {f.capture.iso for f in sound if len(f.measurement.curve) and not is_lone(f)}
    return [f for f in sound if not (is_lone(f) and f.capture.iso in shown)]


def _with_black_error(
    result: IsoResult, frames: Sequence[FrameMeasurement], offsets: dict[str, BlackOffset]
) -> IsoResult:
    """A black level that is off moves β2 by β1 times as much. That is a bias, so the errors add."""
    errors = [offsets[frame.capture.digest].error for frame in frames]
    stderr = result.stderr.copy()
    stderr[:, 1] += result.beta[:, 0] * min(errors, default=0)
    return replace(result, stderr=stderr)


def _one_count(capture: Capture) -> float | None:
    """The intensity of one count. Frames of floats, whose white is about 1, have none."""
    count = float(capture.scale.mean())
    return count if count < 0.1 else None


def _from_file(camera: Camera, iso: int, channels: Sequence[str]) -> IsoResult:
    beta, entry = camera.noise_at(iso), camera.noise.get(iso)
    stderr = beta * error_at_iso({k: camera.noise_at(k) for k in camera.noise}, iso)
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
    read_noise: dict[str, Any] = camera.read_noise_at(iso)
    return IsoResult(beta, stderr, origin, IsoFindings(**read_noise))


def _findings(
    result: IsoResult,
    count: float | None,
    darks: list[DarkFigures],
    offsets: dict[str, BlackOffset],
    own: list[OwnNoise],
    *,
    is_measured: bool,
) -> IsoFindings:
    warnings = calibration_warnings(result, count) + black_warnings(result, offsets, count)
    warnings += own_noise_warnings(own) + [text for d in darks for text in dark_warnings(d)]
    found = replace(result.findings, count=count, darks=darks, remarks=warnings)
    if shown := [offset.value.mean() for offset in offsets.values() if offset.source]:
        found = replace(found, black_offset=float(np.median(shown)))
    if found.steps is not None and len(found.steps):
        _, darkest_step = found.steps[0]
        gain = digital_gain(found.steps, count) if count else np.nan
        return replace(found, quantisation_step=darkest_step, digital_gain=gain)
    return replace(found, quantisation_step=count) if is_measured and count else found


def _read_noise(isos: list[int], findings: list[IsoFindings], beta2: Array) -> dict[str, Array]:
    """The findings that are variables too, as (iso, channel).

    An ISO without frames follows those that have some.
    """
    rows = {
        iso: {name: getattr(found, name) for name in READ_NOISE} | {"beta2": variance}
        for iso, found, variance in zip(isos, findings, beta2.mean(axis=1), strict=True)
    }
    known = {iso: rows[iso] for iso, f in zip(isos, findings, strict=True) if f.steps is not None}
    if known:
        for iso in rows.keys() - known.keys():
            rows[iso] |= read_noise_at(known, iso, rows[iso]["beta2"])
    return {
        name: np.array([[row[name]] * beta2.shape[1] for row in rows.values()], float)
        for name in READ_NOISE
    }
