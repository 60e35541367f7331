"""Users' masks. Each belongs to a noisy frame's pixels, so it outlives a move or a new label.

A mask says where pixels are left out, and where the automatic mask is lifted.
"""

import hashlib
import logging
from collections.abc import Mapping
from typing import Literal

import numpy as np

from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.graphs.frames import DirectFrame
from dndx.kernels.geometry import Box, chunk_shape
from dndx.kernels.types import Array
from dndx.store.captures import labels
from dndx.store.copies import MASK_COUNTS
from dndx.store.results import Result
from dndx.store.store import Store
from dndx.truth.records import MaskRecord

logger = logging.getLogger(__name__)


def write_mask(
    store: Store,
    noisy: Capture,
    mask: Array,
    lifted: Array | None = None,
    *,
    stored: Mapping[str, Result] | None = None,
) -> None:
    """Replace the mask of a frame: (y, x) in plane pixels, true where it is left out.

    `lifted` is true where what seems to have moved is kept; by default where it was before.
    A caller with many masks lists the store's once, gives them as `stored`, and tidies at its end.
    """
    if mask.shape != noisy.shape[1:]:
        raise DndxError(
            f"The mask for {noisy.label} has shape {mask.shape}; give one of shape "
            f"{noisy.shape[1:]}, a value for each period of the colour filter."
        )
    mask = np.asarray(mask, bool)
    is_alone = stored is None
    stored = store.entries("masks") if stored is None else stored
    lifted = (read_mask(store, noisy, "lifted", stored) if lifted is None else lifted) & ~mask
    planes = {"mask": mask, "lifted": lifted} if lifted.any() else {"mask": mask}
    key = hashlib.sha256(np.packbits([*planes.values()]).tobytes()).hexdigest()[:16]
    current = stored.get(noisy.digest)
    if current is not None and current.key == key and not current.is_damaged:
        return
    writer = store.draft("masks", slot=noisy.digest, key=key, label=noisy.label)
    chunk = chunk_shape(noisy.colour_filter.period)
    for name, values in planes.items():
        array = writer.create_planes(name, mask.shape, bool, (4 * chunk[0], 4 * chunk[1]))
        array.write(Box.whole(mask.shape), values)
    coordinates = {name: value for name, value in labels(noisy).items() if name != "channel"}
    writer.commit(MaskRecord(int(mask.sum()), int(lifted.sum())), coordinates=coordinates)
    if is_alone:
        store.tidy("masks")


def mask_entries(store: Store) -> dict[str, Result]:
    """The masks that cover or lift anything, by the digest of their noisy frame."""
    return {slot: e for slot, e in store.entries("masks").items() if _planes(e)}


def read_mask(
    store: Store,
    noisy: Capture,
    name: Literal["mask", "lifted"] = "mask",
    stored: Mapping[str, Result] | None = None,
) -> Array:
    """The frame's mask, or where it lifts the automatic one; all false if it has none."""
    stored = store.entries("masks") if stored is None else stored
    entry, shape = stored.get(noisy.digest), noisy.shape[1:]
    if entry is not None and entry.is_damaged and name == "mask":
        logger.warning("The mask of %s is damaged. Draw or import it again.", noisy.label)
    if entry is None or entry.is_damaged or name not in _planes(entry):
        return np.zeros(shape, bool)
    return entry.array(name).of_shape(shape).read(Box.whole(shape)).astype(bool, copy=False)


class MaskFrame(DirectFrame):
    """A stored mask as a `Frame` of one channel: 1 is left out, and -1 is lifted."""

    def __init__(self, entry: Result, shape: tuple[int, int, int]) -> None:
        self.shape = (1, *shape[1:])
        self._planes = {name: entry.array(name).of_shape(shape[1:]) for name in _planes(entry)}

    def read(self, box: Box) -> Array:
        marks = {name: np.zeros(box.shape, np.float32) for name in MASK_COUNTS}
        for name, stored in self._planes.items():
            stored.read_into(marks[name], box)
        return np.asarray(marks["mask"] - marks["lifted"])[None]


def _planes(entry: Result) -> list[str]:
    """Those that hold anything."""
    return [name for name, count in MASK_COUNTS.items() if entry.record.get(count)]
