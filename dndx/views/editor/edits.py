"""The masks being edited, with their history."""

import numpy as np
from PIL import Image, ImageDraw

from dndx.capture import Capture
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.store.masks import read_mask, write_mask
from dndx.store.store import Store

# What each way of painting makes of the two planes.
MODES = {"Draw": (True, False), "Erase": (False, False), "Lift": (False, True)}

# A box, and the packed bits of the pixels that a step inverted there: its own inverse.
_Step = tuple[Box, Array]


class EditedMask:
    """`planes` is (2, y, x) in plane pixels: true where they are left out, and where lifted."""

    def __init__(self, mask: Array, lifted: Array) -> None:
        self.planes = np.stack([mask, lifted])
        self.mask, self.lifted = self.planes
        self.done: list[_Step] = []
        self.undone: list[_Step] = []
        self.mark_saved()

    @property
    def is_saved(self) -> bool:
        return np.array_equal(np.packbits(self.planes), self._saved)

    def mark_saved(self) -> None:
        self._saved = np.packbits(self.planes)

    def follow(self, mask: Array, lifted: Array) -> None:
        """Take in what the store holds by now, wherever the unsaved edits have changed nothing."""
        saved: Array = np.unpackbits(self._saved, count=self.planes.size).view(bool)
        saved, stored = saved.reshape(self.planes.shape), np.stack([mask, lifted])
        if not np.array_equal(saved, stored):
            np.copyto(self.planes, stored, where=(self.planes == saved).all(axis=0))
            self._saved = np.packbits(stored)
            self.done.clear()  # their steps would now invert another's work
            self.undone.clear()

    def paint(self, outline: Array, mode: str) -> None:
        """Mark the pixels in and on a polygon: (corner, 2) as y and x, within the frame or not."""
        if len(outline) < 3 or not np.isfinite(outline).all():
            return
        corners = np.floor(outline.clip(-1e7, 1e7)).astype(int)
        box = Box(*corners.min(0).tolist(), *(corners.max(0) + 1).tolist())
        box = box.overlap(Box.whole(self.mask.shape))
        if not box.is_empty:
            stencil = Image.new("1", box.shape[::-1])
            points = (corners - box[:2])[:, ::-1].ravel().tolist()
            ImageDraw.Draw(stencil).polygon(points, fill=1, outline=1)
            wanted = np.reshape(MODES[mode], (2, 1, 1))
            self._step(box, (np.asarray(stencil) != 0) & (self._part(box) != wanted))

    def clear(self) -> None:
        self._step(Box.whole(self.mask.shape), self.planes)

    def undo(self) -> None:
        self._replay(self.done, self.undone)

    def redo(self) -> None:
        self._replay(self.undone, self.done)

    def _step(self, box: Box, inverted: Array) -> None:
        if inverted.any():
            self.undone[:] = [(box, np.packbits(inverted))]
            self.redo()

    def _replay(self, source: list[_Step], target: list[_Step]) -> None:
        if source:
            box, bits = step = source.pop()
            part = self._part(box)
            part ^= np.unpackbits(bits, count=part.size).reshape(part.shape).view(bool)
            target.append(step)

    def _part(self, box: Box) -> Array:
        return self.planes[:, box.top : box.bottom, box.left : box.right]


class Edits:
    """They belong to the server, so that reloading the page or changing the pair loses nothing."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.saved: list[str] = []  # labels
        self._open: dict[str, tuple[Capture, EditedMask]] = {}

    def of(self, noisy: Capture) -> EditedMask:
        if noisy.digest not in self._open:
            # Those that were only looked at would fill the memory.
            self._open = {
                k: (c, d)
                for k, (c, d) in self._open.items()
                if d.done or d.undone or not d.is_saved
            }
            stored = read_mask(self.store, noisy), read_mask(self.store, noisy, "lifted")
            self._open[noisy.digest] = noisy, EditedMask(*stored)
        return self._open[noisy.digest][1]

    def unsaved(self) -> list[Capture]:
        return [noisy for noisy, edited in self._open.values() if not edited.is_saved]

    def save(self) -> None:
        for noisy in self.unsaved():
            stored = read_mask(self.store, noisy), read_mask(self.store, noisy, "lifted")
            self.of(noisy).follow(*stored)
            write_mask(self.store, noisy, *self.of(noisy).planes)
            self.of(noisy).mark_saved()
            if noisy.label not in self.saved:
                self.saved.append(noisy.label)
