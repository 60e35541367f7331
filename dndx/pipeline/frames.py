"""Stored captures as the frames that the stages work on."""

from dndx.capture import Capture
from dndx.graphs.frames import DirectFrame, Frame
from dndx.graphs.reductions import FramePair
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box, blank
from dndx.store.captures import CaptureFrame
from dndx.store.masks import MaskFrame
from dndx.store.results import Result
from dndx.store.store import Store


def frame_pair(
    store: Store, reference: Capture, noisy: Capture, mask: Result | None = None
) -> FramePair:
    """Not aligned yet. `mask` is the noisy frame's, from `mask_entries`."""
    return FramePair(
        _lit_frame(store, reference),
        _lit_frame(store, noisy),
        noisy.colour_filter,
        reference.clip,
        noisy.clip,
        mask=MaskFrame(mask, noisy.shape) if mask else None,
    )


def _lit_frame(store: Store, capture: Capture) -> Frame:
    frame = CaptureFrame(store, capture)
    return frame if capture.lit == Box.whole(capture.shape) else _Within(frame, capture.lit)


class _Within(DirectFrame):
    """A frame whose covered border counts as outside it."""

    def __init__(self, frame: CaptureFrame, lit: Box) -> None:
        self.shape, self._frame, self._lit = frame.shape, frame, lit

    def read(self, box: Box) -> Array:
        part = box.overlap(self._lit)
        out = blank(self.shape[:1], box, part)
        if not part.is_empty:
            out[part.within(box)] = self._frame.read(part)
        return out
