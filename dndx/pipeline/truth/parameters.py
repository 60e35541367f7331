"""What a pair's ground truth is made from, and why a stored one must be made again."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dndx.calibration.kernels.fit import relative_sigma_error
from dndx.calibration.pooling import unshared_pattern
from dndx.capture import Capture
from dndx.kernels.types import Array
from dndx.pipeline.calibrate.darks import Subtraction
from dndx.sources.pairing import Pair
from dndx.store.noise import CameraNoise
from dndx.store.pairs import StoredPair
from dndx.store.results import fingerprint

# Every new frame moves a pooled calibration a little. A pair is redone only if σ moved by more,
_NOISE_TOLERANCE = 0.02
# the black level by more than this share of the read noise,
_BLACK_TOLERANCE = 0.2
# or the defects by more than this share of the pixels.
_DEFECT_TOLERANCE = 1e-6


def is_calibrated(pair: Pair, noise: Mapping[str, CameraNoise]) -> bool:
    return all(c.camera in noise and c.iso in noise[c.camera].isos for c in shot_frames(pair))


def shot_frames(pair: Pair) -> tuple[Capture, ...]:
    """The noisy frame and its references. A data set's own truth is taken to have no flaws."""
    return (pair.noisy,) if pair.truth_is_given else (pair.noisy, *pair.references)


def calibration_parameters(
    pair: Pair, camera: CameraNoise, darks: Mapping[str, Subtraction]
) -> dict[str, Any]:
    """What the calibration knows of the pair's frames, as its record keeps it."""
    noisy, frames = pair.noisy, shot_frames(pair)
    noise, *reference_noises = (camera.of(capture) for capture in frames)
    subtracted = darks.get(noisy.group, [])
    black = np.array(camera.details.get("black_offsets", {}).get(noisy.digest, [0.0] * len(noise)))
    black -= sum(weight * np.array(entry.record["dark"]["offset"]) for entry, weight in subtracted)
    if not camera.details.get("camera_file"):
        noise[:, 1] += _pattern_left(pair, camera, subtracted)
    maps = camera.details.get("defects", [])
    marks = [c.details.get("bad_pixels") for c in frames]
    return {
        "noise": noise,
        "reference_noises": reference_noises,
        # A given truth is on the frame's own scale, whatever its black.
        "black_offset": black * (not pair.truth_is_given),
        "darks": {
            c.group: [[entry.path, weight] for entry, weight in darks[c.group]]
            for c in frames
            if c.group in darks
        },
        "defects": next(
            (m for m in maps if (*m["shape"], m["cfa"]) == (*noisy.shape, noisy.cfa)), None
        ),
        "bad_pixels": fingerprint(marks) if any(marks) else None,
    }


def changes(stored: StoredPair, pair: Pair, parameters: Mapping[str, Any]) -> Iterator[str]:
    """What differs from when `stored` was made, in words. Nothing, if it can be kept."""
    used = stored.entry.record["parameters"]
    if used["method"] != parameters["method"]:
        yield f"the method is now {parameters['method']}"
    elif used.get("revision") != parameters["revision"]:
        yield "this version of dndx has a newer method"
    if [c.group for c in stored.references] != [c.group for c in pair.references]:
        yield "the references changed"
    elif used.get("darks", {}) != parameters["darks"]:
        yield "the dark frames to subtract changed"
    elif _noise_change(used, parameters) >= _NOISE_TOLERANCE or _black_moved(used, parameters):
        yield "the calibration changed"
    if used.get("mask") != parameters["mask"]:
        yield "the mask changed"
    before, now = ((each.get("defects") or {}).get("count", 0) for each in (used, parameters))
    is_remapped = abs(now - before) > _DEFECT_TOLERANCE * np.prod(pair.noisy.shape)
    if is_remapped or used.get("bad_pixels") != parameters["bad_pixels"]:
        yield "the known defects changed"


def _pattern_left(pair: Pair, camera: CameraNoise, subtracted: Subtraction) -> Array | float:
    """The variance of the fine fixed pattern that stays between the noisy frame and its truth.

    The calibration leaves it out where dark frames show it, but to a denoiser it is noise.
    """
    findings = camera.details.get("findings")
    darks = findings[list(camera.isos).index(pair.noisy.iso)].get("darks") if findings else None
    if not darks or "fixed_variance" not in darks[0]:
        return 0.0
    shortest = min(darks, key=lambda dark: dark["exposure_time"] or 0)
    dark = subtracted[0][0].record["dark"] if subtracted else shortest
    fixed = np.array(dark["fixed_variance"])
    if subtracted:  # what Wiener's filter leaves
        noise = np.array(dark["noise_variance"]) / len(dark["inputs"])
        fixed *= noise / np.maximum(fixed + noise, 1e-30)
    reference = None if pair.truth_is_given else pair.references[0]
    share = unshared_pattern(pair.noisy, reference, pair.nominal_gain)
    return np.asarray(fixed.sum(axis=0) * share**2)


def _noise_change(old: Mapping[str, Any], new: Mapping[str, Any]) -> float:
    """The largest Φ of any frame, as a mean over its channels."""
    # The first release kept one noise for all references.
    references = old.get("reference_noises") or [old.get("reference_noise", old["noise"])]
    betas = zip([old["noise"], *references], [new["noise"], *new["reference_noises"]], strict=False)
    return max(float(relative_sigma_error(np.array(a), b).mean()) for a, b in betas)


def _black_moved(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    moved = np.abs(new["black_offset"] - old.get("black_offset", 0))
    return bool(np.any(moved > _BLACK_TOLERANCE * np.sqrt(new["noise"][:, 1])))
