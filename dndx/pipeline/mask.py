"""Edit a store's masks in the browser."""

import logging
import sys
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from dndx.errors import DndxError
from dndx.store.coordinates import filter_labels
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.selection import select
from dndx.store.store import Location, Store
from dndx.views.editor.drafts import Drafts
from dndx.views.editor.server import serving
from dndx.views.editor.session import Session

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Editor:
    address: str
    drafts: Drafts
    ended: threading.Event


def edit_mask(store: Location, *, port: int = 0, browser: bool = True, **filters: Any) -> list[str]:
    """Serve the mask editor until its user quits or interrupts. Returns the pairs that were saved.

    Filters are `camera`, `scene`, `iso` and `name`. Port 0 is any free one. Without `browser` the
    address is only printed. The next `run` or `make_ground_truth` redoes the saved pairs.
    """
    with open_editor(store, port=port, **filters) as editor, suppress(KeyboardInterrupt):
        print(f"The mask editor is at {editor.address} (Ctrl+C ends it)", file=sys.stderr)
        if browser:
            webbrowser.open(editor.address)
        # In steps, since Windows cannot interrupt an endless wait.
        while not editor.ended.wait(0.5):
            pass
    for noisy in editor.drafts.unsaved():
        logger.warning("The last changes to the mask of %s were not saved.", noisy.label)
    return editor.drafts.saved


@contextmanager
def open_editor(store: Location, *, port: int = 0, **filters: Any) -> Iterator[Editor]:
    opened = Store.open(store)
    drafts, ended = Drafts(opened), threading.Event()
    _pairs(opened, filters)

    def page(document: Any) -> None:
        # Listed anew for each page, so that a reload shows what a run has made meanwhile.
        Session(document, _pairs(opened, filters), drafts, ended.set)

    with serving(page, port) as address:
        yield Editor(address, drafts, ended)


def _pairs(store: Store, filters: dict[str, Any]) -> list[StoredPair]:
    pairs = read_pairs(store)
    if not pairs:
        raise DndxError(f"{store} has no pairs to mask yet. Make them with `dndx ground-truth`.")
    return select(pairs, lambda pair: filter_labels(pair.noisy), filters, f"the pairs in {store}")
