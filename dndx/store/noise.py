"""Noise calibrations in the store: one result per camera."""

import numpy as np

from dndx.calibration.records import CameraNoise
from dndx.kernels.types import Array
from dndx.records.fields import from_json
from dndx.store.results import ResultWriter, Variables, fingerprint
from dndx.store.store import Store


def write_noise(store: Store, noise: CameraNoise) -> None:
    """Replace the camera's calibration, unless the store already holds exactly this one."""
    if store.missing("noise", {noise.camera: fingerprint(noise)}):
        commit_noise(draft_noise(store, noise), noise)
        store.tidy("noise")


def draft_noise(store: Store, noise: CameraNoise) -> ResultWriter:
    return store.draft("noise", slot=noise.camera, key=fingerprint(noise), label=noise.camera)


def commit_noise(writer: ResultWriter, noise: CameraNoise) -> None:
    coordinates: Variables = {
        "camera": ((), noise.camera),
        "iso": (("iso",), np.array(noise.isos, np.int64)),
        "channel": (("channel",), list(noise.channels)),
        "origin": (("iso",), list(noise.origin)),
    }
    variables = {name: (("iso", "channel"), values) for name, values in noise.variables().items()}
    writer.commit(noise, coordinates=coordinates, variables=variables)


def read_noise(store: Store) -> dict[str, CameraNoise]:
    """The calibration of each camera, by its name."""
    entries = sorted(store.entries("noise").items())
    return {camera: from_json(CameraNoise, entry.record) for camera, entry in entries}


def noise_variables(noise: CameraNoise) -> dict[str, Array]:
    """The stored arrays (iso, channel), and what they mean in a data sheet's units."""
    counts = {iso: count for iso in noise.isos if (count := noise.findings_at(iso).count)}
    full_scale = np.full(noise.beta1.shape, np.nan)  # frames of floats have no counts
    if counts:  # an ISO without frames follows the nearest
        for row, iso in enumerate(noise.isos):
            full_scale[row] = 1 / counts[min(counts, key=lambda k: abs(np.log(k / iso)))]
    is_assumed = np.array([[origin.endswith("assumed")] for origin in noise.origin])
    electron = np.where(is_assumed | (noise.beta1 <= 0), np.nan, noise.beta1)
    return noise.variables() | {
        "gain": electron * full_scale,
        "read_noise": np.sqrt(noise.beta2) / electron,
        "full_scale": full_scale,
    }
