"""Stored captures as the frames that the stages work on."""

from dndx.capture import Capture
from dndx.graphs.pair import FramePair
from dndx.store.captures import CaptureFrame
from dndx.store.groups import Entry
from dndx.store.masks import MaskFrame
from dndx.store.store import Store


def frame_pair(
    store: Store, reference: Capture, noisy: Capture, mask: Entry | None = None
) -> FramePair:
    """Not aligned yet. `mask` is the noisy frame's, from `mask_entries`."""
    return FramePair(
        CaptureFrame(store, reference),
        CaptureFrame(store, noisy),
        noisy.colour_filter,
        reference.clip,
        noisy.clip,
        mask=MaskFrame(mask, noisy.shape) if mask else None,
    )
