"""One open page of the editor: what it shows, and what its controls do."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from dndx.errors import DndxError
from dndx.kernels.types import Array
from dndx.store.pairs import StoredPair
from dndx.views.editor.edits import MODES, EditedMask, Edits
from dndx.views.editor.layers import View, Viewer
from dndx.views.editor.layout import Canvas, Controls
from dndx.views.thumbnails import PairPixels

_SETTLING_MS = 150  # without a move, before the view is read anew
_OVERSAMPLING = 1.5  # cells come in doubling sizes, so this gives 0.75 to 1.5 a screen pixel


class Session:
    def __init__(
        self, document: Any, pairs: Sequence[StoredPair], edits: Edits, end: Callable[[], None]
    ) -> None:
        self._document, self._pairs, self._edits, self._end = document, pairs, edits, end
        self._controls = controls = Controls([_title(pair) for pair in pairs])
        self._canvas = canvas = Canvas(partial(self._attempt, self._paint), self._moved)
        self._shown: tuple[StoredPair, Viewer, View] | None = None
        self._moves = 0
        self._on_change(controls.pair, "value", self._open)
        self._on_change(controls.picture, "active", self._show_picture)
        self._on_change(controls.tool, "active", lambda: canvas.use_tool(controls.tool.active or 0))
        self._on_change(controls.masks, "active", lambda: canvas.show_masks(controls.masks.active))
        presses: dict[str, Callable[[], None]] = {
            "Undo": partial(self._edit, EditedMask.undo),
            "Redo": partial(self._edit, EditedMask.redo),
            "Clear": partial(self._edit, EditedMask.clear),
            "Whole frame": canvas.fit,
            "Save": self._save,
            "Save and quit": self._quit,
        }
        for label, action in presses.items():
            controls.on_press(label, partial(self._attempt, action))
        controls.lay_out(document, canvas.panels)
        self._attempt(self._open)

    def _on_change(self, widget: Any, name: str, action: Callable[[], None]) -> None:
        widget.on_change(name, lambda attr, old, new: self._attempt(action))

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
        viewer = Viewer(PairPixels.stored(self._edits.store, pair))
        for layer, name in (("picture backdrop", "truth"), ("residual backdrop", "residual")):
            coarse = viewer.whole.layers[name][::2, ::2]
            self._canvas.show(layer, coarse, viewer.corners(viewer.whole))
        self._canvas.fit(viewer.pixels.orientation.screen_size(viewer.pixels.size))
        self._show(pair, viewer, viewer.whole)
        self._edit(lambda edited: None)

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
        self._canvas.show("residual", view.layers["residual"], viewer.corners(view))

    def _show_picture(self) -> None:
        if self._shown:
            _, viewer, view = self._shown
            name = "truth" if self._controls.picture.active else "noisy"
            self._canvas.show("picture", view.layers[name], viewer.corners(view))

    def _show_mask(self) -> None:
        if self._shown:
            pair, viewer, view = self._shown
            for name, layer in viewer.mask_layers(view, self._edits.of(pair.noisy).planes).items():
                self._canvas.show(name, layer, viewer.corners(view))

    def _paint(self, outline: Array) -> None:
        if self._shown:
            corners = self._shown[1].to_planes(outline)
            mode = list(MODES)[self._controls.mode.active or 0]
            self._edit(lambda edited: edited.paint(corners, mode))

    def _edit(self, change: Callable[[EditedMask], None]) -> None:
        if self._shown:
            edited = self._edits.of(self._shown[0].noisy)
            change(edited)
            self._show_mask()
            self._controls.buttons["Undo"].disabled = not edited.done
            self._controls.buttons["Redo"].disabled = not edited.undone
            unsaved = ", ".join(noisy.label for noisy in self._edits.unsaved())
            told = f"Your mask covers {edited.mask.mean():.2%} of the frame."
            if edited.lifted.any():
                told += f" It lifts the automatic mask on {edited.lifted.mean():.2%}."
            self._controls.status.text = f"{told} Not saved yet: {unsaved}." if unsaved else told

    def _save(self) -> None:
        self._edits.save()
        self._edit(lambda edited: None)  # it may have taken in a newer mask
        self._controls.status.text = "Saved. The next dndx run redoes the pairs whose mask changed."

    def _quit(self) -> None:
        self._save()
        self._controls.status.text += " The editor has ended: close this page."
        self._document.roots[0].disabled = True
        self._document.add_timeout_callback(self._end, _SETTLING_MS)  # once the page has heard


def _title(pair: StoredPair) -> str:
    return f"{pair.label} ({pair.noisy.camera}, ISO {pair.noisy.iso}): {pair.summary.verdict}"
