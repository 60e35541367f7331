"""One open page of the editor: the masks being edited, their history, and what the controls do."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box
from dndx.store.masks import read_mask, write_mask
from dndx.store.pairs import StoredPair
from dndx.store.store import Store
from dndx.views.editor.layers import View, Viewer
from dndx.views.editor.layout import Canvas, Controls
from dndx.views.thumbnails import PairPixels

# A box, and the packed bits of the pixels that a step inverted there: its own inverse.
_Step = tuple[Box, Array]

_SETTLING_MS = 150
_OVERSAMPLING = 1.5  # cells come in doubling sizes, so this gives 0.75 to 1.5 a screen pixel


class MaskDraft:
    """`mask` is (y, x) in plane pixels, and true where they are left out."""

    def __init__(self, mask: Array) -> None:
        self.mask = mask
        self.done: list[_Step] = []
        self.undone: list[_Step] = []
        self._saved = np.packbits(mask)

    @property
    def is_saved(self) -> bool:
        return np.array_equal(np.packbits(self.mask), self._saved)

    def mark_saved(self) -> None:
        self._saved = np.packbits(self.mask)

    def paint(self, outline: Array, value: bool) -> None:
        """Set the pixels in and on a polygon: (corner, 2) as y and x, which may leave the frame."""
        if len(outline) < 3 or not np.isfinite(outline).all():
            return
        corners = np.floor(outline.clip(-1e7, 1e7)).astype(int)
        box = Box(*corners.min(0).tolist(), *(corners.max(0) + 1).tolist())
        box = box.overlap(Box.whole(self.mask.shape))
        if not box.is_empty:
            stencil = Image.new("1", box.shape[::-1])
            points = (corners - box[:2])[:, ::-1].ravel().tolist()
            ImageDraw.Draw(stencil).polygon(points, fill=1, outline=1)
            self._step(box, (np.asarray(stencil) != 0) & (self._part(box) != value))

    def clear(self) -> None:
        self._step(Box.whole(self.mask.shape), self.mask)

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
        return self.mask[box.top : box.bottom, box.left : box.right]


class Drafts:
    """They belong to the server, so that reloading the page or changing the pair loses nothing."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.saved: list[str] = []  # labels
        self._open: dict[str, tuple[Capture, MaskDraft]] = {}

    def of(self, noisy: Capture) -> MaskDraft:
        if noisy.digest not in self._open:
            # Those that were only looked at would fill the memory.
            self._open = {k: (c, d) for k, (c, d) in self._open.items() if d.done or d.undone}
            self._open[noisy.digest] = noisy, MaskDraft(read_mask(self.store, noisy))
        return self._open[noisy.digest][1]

    def unsaved(self) -> list[Capture]:
        return [noisy for noisy, draft in self._open.values() if not draft.is_saved]

    def save(self) -> None:
        for noisy in self.unsaved():
            write_mask(self.store, noisy, self.of(noisy).mask)
            self.of(noisy).mark_saved()
            if noisy.label not in self.saved:
                self.saved.append(noisy.label)


class Session:
    def __init__(
        self, document: Any, pairs: Sequence[StoredPair], drafts: Drafts, end: Callable[[], None]
    ) -> None:
        self._document, self._pairs, self._drafts, self._end = document, pairs, drafts, end
        self._controls = controls = Controls([_title(pair) for pair in pairs])
        self._canvas = canvas = Canvas(partial(self._attempt, self._paint), self._moved)
        self._shown: tuple[StoredPair, Viewer, View] | None = None
        self._moves = 0
        changes = {
            (controls.pair, "value"): self._open,
            (controls.picture, "active"): self._show_picture,
            (controls.tool, "active"): lambda: canvas.use_tool(controls.tool.active or 0),
            (controls.masks, "active"): lambda: canvas.show_masks(controls.masks.active),
        }
        for (widget, name), action in changes.items():
            widget.on_change(name, self._listener(action))
        presses: dict[str, Callable[[], None]] = {
            "Undo": partial(self._edit, MaskDraft.undo),
            "Redo": partial(self._edit, MaskDraft.redo),
            "Clear": partial(self._edit, MaskDraft.clear),
            "Whole frame": canvas.fit,
            "Save": self._save,
            "Save and quit": self._quit,
        }
        for label, action in presses.items():
            controls.on_press(label, partial(self._attempt, action))
        controls.lay_out(document, canvas.panels)
        self._attempt(self._open)

    def _listener(self, action: Callable[[], None]) -> Callable[[str, Any, Any], None]:
        return lambda attr, old, new: self._attempt(action)

    def _attempt(self, action: Callable[..., None], *arguments: Any) -> None:
        try:
            action(*arguments)
        except DndxError as error:
            self._controls.status.text = (
                f"Your edits are kept. If a run has remade this pair, reload the page. {error}"
            )

    def _open(self) -> None:
        pair = self._pairs[int(self._controls.pair.value)]
        self._shown = None  # so that, should reading fail, nothing is drawn on the pair before
        viewer = Viewer(PairPixels.stored(self._drafts.store, pair))
        for layer, name in (("picture backdrop", "truth"), ("residual backdrop", "residual")):
            coarse = viewer.whole.layers[name][::2, ::2]
            self._canvas.show(layer, coarse, viewer.corners(viewer.whole))
        self._canvas.fit(viewer.pixels.orientation.screen_size(viewer.pixels.size))
        self._show(pair, viewer, viewer.whole)
        self._edit(lambda draft: None)

    def _moved(self) -> None:
        self._moves += 1
        settle = partial(self._attempt, self._settle, self._moves)
        self._document.add_timeout_callback(settle, _SETTLING_MS)

    def _settle(self, move: int) -> None:
        if self._shown and move == self._moves:
            pair, viewer, before = self._shown
            view = viewer.view(self._canvas.corners, int(_OVERSAMPLING * self._canvas.size.max()))
            if view is not before:
                self._show(pair, viewer, view)
                self._show_mask()

    def _show(self, pair: StoredPair, viewer: Viewer, view: View) -> None:
        self._shown = pair, viewer, view
        self._show_picture()
        for layer in ("residual", "automatic", "covered"):
            self._canvas.show(layer, view.layers[layer], viewer.corners(view))

    def _show_picture(self) -> None:
        if self._shown:
            _, viewer, view = self._shown
            name = "truth" if self._controls.picture.active else "noisy"
            self._canvas.show("picture", view.layers[name], viewer.corners(view))

    def _show_mask(self) -> None:
        if self._shown:
            pair, viewer, view = self._shown
            layer = viewer.mask_layer(view, self._drafts.of(pair.noisy).mask)
            self._canvas.show("user", layer, viewer.corners(view))

    def _paint(self, outline: Array) -> None:
        if self._shown:
            corners = self._shown[1].to_planes(outline)
            self._edit(lambda draft: draft.paint(corners, self._controls.mode.active == 0))

    def _edit(self, change: Callable[[MaskDraft], None]) -> None:
        if self._shown:
            draft = self._drafts.of(self._shown[0].noisy)
            change(draft)
            self._show_mask()
            self._controls.buttons["Undo"].disabled = not draft.done
            self._controls.buttons["Redo"].disabled = not draft.undone
            unsaved = ", ".join(noisy.label for noisy in self._drafts.unsaved())
            told = f"Your mask covers {draft.mask.mean():.2%} of the frame."
            self._controls.status.text = f"{told} Not saved yet: {unsaved}." if unsaved else told

    def _save(self) -> None:
        self._drafts.save()
        self._controls.status.text = "Saved. The next dndx run redoes the pairs whose mask changed."

    def _quit(self) -> None:
        self._save()
        self._controls.status.text += " The editor has ended: close this page."
        self._document.roots[0].disabled = True
        self._document.add_timeout_callback(self._end, _SETTLING_MS)  # once the page has heard


def _title(pair: StoredPair) -> str:
    return f"{pair.label} ({pair.noisy.camera}, ISO {pair.noisy.iso}): {pair.summary.verdict}"
