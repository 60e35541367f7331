"""Find the file that a catalog's path means, though it was typed on another system."""

import unicodedata
from pathlib import Path

from dndx.sources import locations
from dndx.sources.locations import File


class Finder:
    """Paths relative to one folder. Windows ignores letter case, and macOS splits accents off."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._names: dict[Path, dict[str, list[str]]] = {}

    def find(self, path: str) -> File | None:
        url = locations.join(self._folder, path.replace("\\", "/"))
        literal = locations.join(self._folder, path)
        file = locations.find(literal) or (locations.find(url) if url != literal else None)
        if file or locations.is_remote(url):
            return file
        found, *parts = Path(url).parts
        for part in parts:
            alike = [part] if _exists(Path(found, part)) else self._alike(Path(found), part)
            if len(alike) != 1:
                return None
            found = Path(found, alike[0]).as_posix()
        return locations.find(found)

    def _alike(self, folder: Path, name: str) -> list[str]:
        if folder not in self._names:
            names = self._names[folder] = {}
            try:
                for child in folder.iterdir():
                    names.setdefault(_folded(child.name), []).append(child.name)
            except OSError:
                return []
        return self._names[folder].get(_folded(name), [])


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # a name too long, for one
        return False


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", locations.readable(name)).casefold()
