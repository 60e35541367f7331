"""A submission as one zip file, which may come from a stranger."""

import re
import shutil
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path

from dndx.errors import DndxError

# Other methods unpack a block whole, whatever size the file states.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_MOST_FILES = 50_000


def write_zip(files: Iterable[Path], path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for file in files:
            archive.write(file, file.name)


def unpack(path: Path, folder: Path, names: str, most_bytes: int) -> None:
    """Copy the files whose own name matches `names` into `folder`, wherever in the zip they lie."""
    try:
        with zipfile.ZipFile(path) as archive:
            wanted: dict[str, zipfile.ZipInfo] = {}
            for info in archive.infolist():
                name = re.split(r"[/\\]", info.filename)[-1]
                if re.fullmatch(names, name) and wanted.setdefault(name, info) is not info:
                    raise DndxError(f"{path} holds {name} twice. Send one submission in a zip.")
            size = sum(info.file_size for info in wanted.values())
            if size > most_bytes or len(wanted) > _MOST_FILES:
                raise DndxError(
                    f"{path} would unpack to {len(wanted)} files of {size / 1e6:.0f} MB, which is "
                    "more than its crops can need. Make it with `dndx bundle`."
                )
            for name, info in wanted.items():
                if info.compress_type not in _METHODS:
                    raise DndxError(f"{path} is not packed by Deflate. Zip it in the usual way.")
                with archive.open(info) as packed, (folder / name).open("wb") as file:
                    shutil.copyfileobj(packed, file)
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise DndxError(f"{path} cannot be unpacked ({error}). Ask for it again.") from None
