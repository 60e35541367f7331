"""What a pair's ground truth is made from, and why a stored one must be made again."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dndx.capture import Capture
from dndx.kernels.calibration.fit import relative_sigma_error
from dndx.sources.pairing import Pair
from dndx.store.noise import CameraNoise
from dndx.store.pairs import StoredPair

# Every new frame moves a pooled calibration a little. A pair is redone only if σ moved by more.
_NOISE_TOLERANCE = 0.02


def is_calibrated(pair: Pair, noise: Mapping[str, CameraNoise]) -> bool:
    return all(c.camera in noise and c.iso in noise[c.camera].isos for c in _noisy_frames(pair))


def calibration_parameters(pair: Pair, camera: CameraNoise) -> dict[str, Any]:
    """What the calibration knows of the pair's frames, as its record keeps it."""
    noise, *reference_noises = (camera.of(capture) for capture in _noisy_frames(pair))
    return {"noise": noise, "reference_noises": reference_noises}


def changes(stored: StoredPair, pair: Pair, parameters: Mapping[str, Any]) -> Iterator[str]:
    """What differs from when `stored` was made, in words. Nothing, if it can be kept."""
    used = stored.entry.record["parameters"]
    if used["method"] != parameters["method"]:
        yield f"the method is now {parameters['method']}"
    elif used.get("revision") != parameters["revision"]:
        yield "this version of dndx has a newer method"
    if [c.group for c in stored.references] != [c.group for c in pair.references]:
        yield "the references changed"
    elif _noise_change(used, parameters) >= _NOISE_TOLERANCE:
        yield "the calibration changed"
    if used.get("mask") != parameters["mask"]:
        yield "the mask changed"


def _noisy_frames(pair: Pair) -> tuple[Capture, ...]:
    """A data set's own truth is taken to have no noise."""
    return (pair.noisy,) if pair.truth_is_given else (pair.noisy, *pair.references)


def _noise_change(old: Mapping[str, Any], new: Mapping[str, Any]) -> float:
    """The largest Φ of any frame, as a mean over its channels."""
    # The first release kept one noise for all references.
    references = old.get("reference_noises") or [old.get("reference_noise", old["noise"])]
    betas = zip([old["noise"], *references], [new["noise"], *new["reference_noises"]], strict=False)
    return max(float(relative_sigma_error(np.array(a), b).mean()) for a, b in betas)
