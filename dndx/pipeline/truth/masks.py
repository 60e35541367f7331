"""A store's masks: edited in the browser, or moved to and from PNG files."""

import logging
import os
import sys
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dndx.capture import Capture
from dndx.errors import DndxError, Failure, UsageError
from dndx.records.printing import short_repr
from dndx.store.captures import read_captures
from dndx.store.labels import filter_labels, select
from dndx.store.masks import read_mask, write_mask
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.store import Location, Store
from dndx.store.truth_options import pairing_for, remembered_options
from dndx.views.editor.edits import Edits
from dndx.views.editor.server import serving
from dndx.views.editor.session import Session
from dndx.views.mask_png import read_png, write_png
from dndx.writing import escaped_name

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Editor:
    address: str
    edits: Edits
    ended: threading.Event


def edit_mask(store: Location, *, port: int = 0, browser: bool = True, **filters: Any) -> list[str]:
    """Serve the mask editor in the browser, until its user quits or interrupts.

    Parameters
    ----------
    store : str or path
        The folder or URL of the store.
    port : int
        Where the editor listens, on this machine only. 0 is any free port.
    browser : bool
        Open the page. Otherwise its address is only printed.
    **filters
        Choose pairs by `camera`, `scene`, `iso` or `name`, each one value or a list.

    Returns
    -------
    list of str
        The pairs whose mask was saved. The next `run` or `make_ground_truth` redoes them.
    """
    with open_editor(store, port=port, **filters) as editor, suppress(KeyboardInterrupt):
        print(f"The mask editor is at {editor.address} (Ctrl+C ends it)", file=sys.stderr)
        if browser:
            webbrowser.open(editor.address)
        # In steps, since Windows cannot interrupt an endless wait.
        while not editor.ended.wait(0.5):
            pass
    for noisy in editor.edits.unsaved():
        logger.warning("The last changes to the mask of %s were not saved.", noisy.label)
    return editor.edits.saved


@contextmanager
def open_editor(store: Location, *, port: int = 0, **filters: Any) -> Iterator[Editor]:
    opened = Store.open(store)
    edits, ended = Edits(opened), threading.Event()
    _pairs(opened, filters)

    def page(document: Any) -> None:
        # Listed anew for each page, so that a reload shows what a run has made meanwhile.
        Session(document, _pairs(opened, filters), edits, ended.set)

    with serving(page, port) as address:
        yield Editor(address, edits, ended)


def _pairs(store: Store, filters: dict[str, Any]) -> list[StoredPair]:
    pairs = read_pairs(store)
    if not pairs:
        raise DndxError(f"{store} has no pairs to mask yet. Make them with `dndx ground-truth`.")
    return select(pairs, lambda pair: filter_labels(pair.noisy), filters, f"the pairs in {store}")


@dataclass(frozen=True)
class ImportedMasks:
    changed: list[str] = field(default_factory=list)  # labels of the pairs that a run will redo
    failures: list[Failure] = field(default_factory=list)

    __repr__ = short_repr


def export_masks(store: Location, out: str | os.PathLike[str], **filters: Any) -> list[Path]:
    """Write your mask of each pair as a PNG file, all black where there is none yet.

    Parameters
    ----------
    store : str or path
        The folder or URL of the store.
    out : str or path
        A folder, which gets CAMERA/SCENE/NAME.png; or a PNG file, if the filters leave one pair.
    **filters
        Choose pairs by `camera`, `scene`, `iso` or `name`, each one value or a list.

    Returns
    -------
    list of pathlib.Path
        The files that were written.
    """
    opened = Store.open(store)
    files = _files(opened, Path(out).expanduser(), filters)
    stored = opened.entries("masks")
    for path, noisy in files.items():
        write_png(path, read_mask(opened, noisy, stored=stored), noisy)
    return list(files)


def import_masks(store: Location, source: str | os.PathLike[str], **filters: Any) -> ImportedMasks:
    """Replace masks by PNG files, in which white is left out.

    Parameters
    ----------
    store : str or path
        The folder or URL of the store.
    source : str or path
        A folder or a file, as `export_masks` writes them. A pair without a file keeps its mask.
    **filters
        Choose pairs by `camera`, `scene`, `iso` or `name`, each one value or a list.

    Returns
    -------
    ImportedMasks
        The pairs whose mask `changed`, and as `failures` the files that could not be used.
    """
    opened, path = Store.open(store), Path(source).expanduser()
    files, result = _files(opened, path, filters), ImportedMasks()
    found = [path] if path.is_file() else sorted(path.rglob("[!.]*.png"))
    if not found:
        raise DndxError(f"There is no PNG file at {path}. `--export` writes some to start from.")
    known = _files(opened, path, {}) if path.is_dir() else files
    stored = opened.entries("masks")
    for file in found:
        try:
            if file not in known:
                example = next(iter(files))
                raise DndxError(f"{file} is named after no pair. Name it like {example}.")
            if noisy := files.get(file):
                mask = read_png(file, noisy)
                if not np.array_equal(mask, read_mask(opened, noisy, stored=stored)):
                    write_mask(opened, noisy, mask, stored=stored)
                    result.changed.append(noisy.label)
        except DndxError as error:
            result.failures.append(Failure(str(file), str(error)))
    opened.tidy("masks")
    return result


def _files(store: Store, path: Path, filters: dict[str, Any]) -> dict[Path, Capture]:
    """Of the noisy frames, whether or not they have ground truth yet."""
    frames = [
        pair.noisy for pair in pairing_for(read_captures(store), remembered_options(store)).pairs
    ]
    if not frames:
        raise DndxError(f"{store} has no pairs to mask. `dndx info` says what its scenes lack.")
    frames = select(frames, filter_labels, filters, f"the pairs in {store}")
    if path.is_dir() or not (path.is_file() or path.suffix.lower() == ".png"):
        return {
            path / escaped_name(c.camera) / escaped_name(c.scene) / f"{escaped_name(c.name)}.png": c
            for c in frames
        }
    if len(frames) > 1:
        raise UsageError(
            f"{path} is one file, and there are {len(frames)} pairs, such as {frames[0].label}. "
            "Choose one with --scene and --name, or give a folder."
        )
    return {path: frames[0]}
