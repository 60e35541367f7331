"""A folder that a command fills with files. A second run writes only those that would differ."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from dndx.errors import DndxError, UsageError
from dndx.writing import (
    PARTIAL,
    check_replaceable,
    make_folders,
    plain_name,
    remove_own,
    write_whole,
)

LEDGER = ".dndx.json"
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
    in a folder that should have none. The ledger keeps the `notes`. A folder whose ledger has
    other ones was filled by another command, and is refused.
    """
    ledger = read_ledger(folder)
    before = ledger.pop("files", {})
    if before and bool(ledger) != bool(notes):
        raise DndxError(
            f"{folder} holds {'a bundle' if ledger else 'an export'}, and was left as it is. Name "
            "a new or empty folder."
        )
    for name in keys:
        if name not in before and (folder / name).exists():
            raise DndxError(
                f"{folder / name} exists, and dndx did not write it. It was left as it is; name "
                "a new or empty folder."
            )
    inside = [name for name in before if (folder / name).resolve().is_relative_to(folder.resolve())]
    # A power cut may have left an empty file.
    outdated = [n for n in inside if keys.get(n) != before[n] or _is_empty(folder / n)]
    for name in outdated:  # all, before any goes
        check_replaceable(folder / name)
    for partial in (p for depth in ("", "*/") for p in folder.glob(f"{depth}.*{PARTIAL}")):
        partial.unlink()
    for path in (folder / name for name in outdated):
        remove_own(path)
        if path.parent != folder and path.parent.is_dir() and not any(path.parent.iterdir()):
            path.parent.rmdir()
    for parent in {folder, *((folder / name).parent for name in keys)}:
        make_folders(parent)
    text = json.dumps({**notes, "files": dict(keys)}, indent=1)
    write_whole(folder / LEDGER, lambda path: path.write_text(text), force=True)
    return {name for name in keys if not (folder / name).exists()}


def read_ledger(folder: Path) -> dict[str, Any]:
    """What `prepare_folder` noted there; nothing if there is no ledger, or an empty one."""
    path = folder / LEDGER
    try:
        ledger = json.loads(path.read_bytes() or "{}")
    except OSError:
        return {}
    except (ValueError, RecursionError):
        ledger = None
    if not (isinstance(ledger, dict) and isinstance(ledger.get("files", {}), dict)):
        raise DndxError(
            f"{path} is damaged, so it is not known what the files beside it were made from. "
            "Make them again in a new folder."
        )
    return ledger


def _is_empty(path: Path) -> bool:
    return path.is_file() and not path.stat().st_size
