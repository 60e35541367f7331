"""Noise calibrations in the store: one result per camera."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dndx.capture import Capture
from dndx.kernels.types import Array
from dndx.store.results import Variables, fingerprint
from dndx.store.store import Store

NOISE_VARIABLES = ("beta1", "beta2", "beta1_stderr", "beta2_stderr")
READ_NOISE = ("row_sigma", "column_sigma", "tail_lambda", "quantisation_step", "black_offset")
_LABELS = ("camera", "isos", "channels", "origin", "details")


@dataclass(frozen=True, kw_only=True)
class CameraNoise:
    """Variance = beta1 * intensity + beta2. The arrays are (iso, channel)."""

    camera: str
    isos: Sequence[int]
    channels: Sequence[str]
    beta1: Array
    beta2: Array
    beta1_stderr: Array
    beta2_stderr: Array
    origin: Sequence[str]  # for each ISO, in a few words: how its values were found
    details: dict[str, Any] = field(default_factory=dict)  # JSON: inputs, parameters, diagnostics
    # What else is known of the read noise and the black level, by the names of `READ_NOISE`.
    read_noise: dict[str, Array] = field(default_factory=dict)

    def at(self, iso: int) -> Array:
        """(channel, 2): beta1 and beta2 at one of the ISOs."""
        row = list(self.isos).index(iso)
        return np.stack([self.beta1[row], self.beta2[row]], axis=1)

    def variables(self) -> dict[str, Array]:
        """All arrays by name, with NaN for those that an earlier version did not measure."""
        unknown = dict.fromkeys(READ_NOISE, np.full(np.shape(self.beta1), np.nan))
        return {name: getattr(self, name) for name in NOISE_VARIABLES} | unknown | self.read_noise

    def of(self, capture: Capture) -> Array:
        """(channel, 2): the noise of one frame. That is its ISO's, unless it proved to differ."""
        own = self.details.get("own_noise", {}).get(capture.digest)
        return np.array(own["beta"], float) if own else self.at(capture.iso)


def write_noise(store: Store, noise: CameraNoise) -> None:
    """Replace the camera's calibration, unless the store already holds exactly this one."""
    arrays = {name: np.asarray(getattr(noise, name), float) for name in NOISE_VARIABLES}
    arrays |= noise.read_noise
    record = {**{name: getattr(noise, name) for name in _LABELS}, **arrays}
    key = fingerprint(record)
    current = store.entries("noise").get(noise.camera)
    if current is not None and current.key == key:
        return
    coordinates: Variables = {
        "camera": ((), noise.camera),
        "iso": (("iso",), np.array(noise.isos, np.int64)),
        "channel": (("channel",), list(noise.channels)),
        "origin": (("iso",), list(noise.origin)),
    }
    variables = {name: (("iso", "channel"), values) for name, values in arrays.items()}
    writer = store.draft("noise", slot=noise.camera, key=key, label=noise.camera)
    writer.commit(record, coordinates=coordinates, variables=variables)
    store.tidy("noise")


def read_noise(store: Store) -> dict[str, CameraNoise]:
    """The calibration of each camera, by its name."""
    return {camera: _noise(e.record) for camera, e in sorted(store.entries("noise").items())}


def _noise(record: dict[str, Any]) -> CameraNoise:
    values: dict[str, Any] = {name: record[name] for name in _LABELS}
    values.update({name: np.array(record[name], float) for name in NOISE_VARIABLES})
    read_noise = {name: np.array(record[name], float) for name in READ_NOISE if name in record}
    return CameraNoise(**values, read_noise=read_noise)
