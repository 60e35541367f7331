"""Users' masks. Each belongs to a noisy frame's pixels, so it outlives a move or a new label."""

import hashlib
import logging

import numpy as np

from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.graphs.frames import DirectFrame
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box, chunk_shape
from dndx.store.captures import labels
from dndx.store.results import Result
from dndx.store.store import Store

logger = logging.getLogger(__name__)


def write_mask(store: Store, noisy: Capture, mask: Array) -> None:
    """Replace the mask of a frame: (y, x) in plane pixels, true where it is left out."""
    if mask.shape != noisy.shape[1:]:
        raise DndxError(
            f"The mask for {noisy.label} has shape {mask.shape}; give one of shape "
            f"{noisy.shape[1:]}, a value for each period of the colour filter."
        )
    mask = np.asarray(mask, bool)
    key = hashlib.sha256(np.packbits(mask).tobytes()).hexdigest()[:16]
    current = store.entries("masks").get(noisy.digest)
    if current is not None and current.key == key and not current.is_damaged:
        return
    writer = store.draft("masks", slot=noisy.digest, key=key, label=noisy.label)
    chunk = chunk_shape(noisy.colour_filter.period)
    stored = writer.create_planes("mask", mask.shape, bool, (4 * chunk[0], 4 * chunk[1]))
    stored.write(Box.whole(mask.shape), mask)
    coordinates = {name: value for name, value in labels(noisy).items() if name != "channel"}
    writer.commit({"masked": int(mask.sum())}, coordinates=coordinates)
    store.tidy("masks")


def mask_entries(store: Store) -> dict[str, Result]:
    """The masks that cover anything, by the digest of their noisy frame."""
    return {slot: e for slot, e in store.entries("masks").items() if e.record["masked"]}


def read_mask(store: Store, noisy: Capture) -> Array:
    """The frame's mask; all false if it has none."""
    entry = mask_entries(store).get(noisy.digest)
    if entry is not None and entry.is_damaged:
        logger.warning("The mask of %s is damaged. Draw or import it again.", noisy.label)
    if entry is None or entry.is_damaged:
        return np.zeros(noisy.shape[1:], bool)
    return (
        entry.array("mask")
        .of_shape(noisy.shape[1:])
        .read(Box.whole(noisy.shape))
        .astype(bool, copy=False)
    )


class MaskFrame(DirectFrame):
    """A stored mask as a `Frame` of one channel."""

    def __init__(self, entry: Result, shape: tuple[int, int, int]) -> None:
        self.shape = (1, *shape[1:])
        self._mask = entry.array("mask").of_shape(shape[1:])

    def read(self, box: Box) -> Array:
        out = np.zeros((1, *box.shape), np.float32)
        self._mask.read_into(out[0], box)
        return out
