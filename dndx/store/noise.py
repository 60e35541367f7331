"""Noise calibrations in the store: one result per camera."""

import numpy as np

from dndx.calibration.records import CameraNoise
from dndx.records.fields import from_json
from dndx.store.results import Variables, fingerprint
from dndx.store.store import Store


def write_noise(store: Store, noise: CameraNoise) -> None:
    """Replace the camera's calibration, unless the store already holds exactly this one."""
    key = fingerprint(noise)
    if not store.missing("noise", {noise.camera: key}):
        return
    coordinates: Variables = {
        "camera": ((), noise.camera),
        "iso": (("iso",), np.array(noise.isos, np.int64)),
        "channel": (("channel",), list(noise.channels)),
        "origin": (("iso",), list(noise.origin)),
    }
    variables = {name: (("iso", "channel"), values) for name, values in noise.variables().items()}
    writer = store.draft("noise", slot=noise.camera, key=key, label=noise.camera)
    writer.commit(noise, coordinates=coordinates, variables=variables)
    store.tidy("noise")


def read_noise(store: Store) -> dict[str, CameraNoise]:
    """The calibration of each camera, by its name."""
    entries = sorted(store.entries("noise").items())
    return {camera: from_json(CameraNoise, entry.record) for camera, entry in entries}
