"""A folder that a command fills with files. A second run writes only those that would differ."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from dndx.errors import DndxError, UsageError
from dndx.writing import PARTIAL, plain_name, write_whole

_LEDGER = ".dndx.json"
_LONGEST_PART = 50  # characters, so that paths stay within what Windows takes


def local_folder(location: str | os.PathLike[str]) -> Path:
    if "://" in os.fspath(location):
        raise UsageError(
            f"{location} is a URL. Name a folder on a file system that the workers see."
        )
    folder = Path(location).expanduser().absolute()
    if folder.exists() and not folder.is_dir():
        raise DndxError(f"{folder} is a file. Name a folder.")
    return folder


def file_stems(labels: Iterable[tuple[str, str]]) -> list[str]:
    """scene/name, harmless as a path on any system, and unique even where case is ignored."""
    stems: dict[str, str] = {}
    for scene, name in labels:
        texts = (scene, name) if scene else (name,)
        parts = (plain_name(text, gap="_", length=_LONGEST_PART, keep=".+-") for text in texts)
        first = stem = "/".join(part.strip(".").lstrip("+-") or "_" for part in parts)
        number = 1
        while stem.casefold() in stems:
            number += 1
            stem = f"{first}-{number}"
        stems[stem.casefold()] = stem
    return list(stems.values())


def prepare_folder(folder: Path, keys: Mapping[str, str], **notes: Any) -> set[str]:
    """Make room for files, each with a key for its content, and say which are still to write.

    Files of an earlier run that are not wanted any more are deleted, so that no truth stays behind
    in a folder that should have none. No other file is ever touched.
    """
    before = read_ledger(folder).get("files", {})
    for name in keys:
        if name not in before and (folder / name).exists():
            raise DndxError(
                f"{folder / name} exists, and dndx did not write it. It was left as it is; name "
                "a new or empty folder."
            )
    for partial in (p for depth in ("", "*/") for p in folder.glob(f"{depth}.*{PARTIAL}")):
        partial.unlink()
    for name, key in before.items():
        path = folder / name
        if keys.get(name) != key and path.resolve().is_relative_to(folder.resolve()):
            path.unlink(missing_ok=True)
            if path.parent != folder and path.parent.is_dir() and not any(path.parent.iterdir()):
                path.parent.rmdir()
    for parent in {folder, *((folder / name).parent for name in keys)}:
        parent.mkdir(parents=True, exist_ok=True)
    ledger = json.dumps({**notes, "files": dict(keys)}, indent=1)
    write_whole(folder / _LEDGER, lambda path: path.write_text(ledger))
    return {name for name in keys if not (folder / name).exists()}


def read_ledger(folder: Path) -> dict[str, Any]:
    """What `prepare_folder` noted there; nothing if it is not there or cannot be read."""
    try:
        return dict(json.loads((folder / _LEDGER).read_text()))
    except (OSError, ValueError, TypeError):
        return {}
