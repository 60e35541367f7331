"""One result of the store: a Zarr group that becomes visible in one last step."""

import hashlib
import json
import math
import re
import time
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

import dndx
from dndx import schema
from dndx.errors import DndxError
from dndx.records.fields import to_json
from dndx.store.arrays import StoredArray
from dndx.store.encoding import array_metadata, small_array_files
from dndx.store.filesystem import Content, Files, is_partial
from dndx.store.groups import (
    METADATA,
    group_attributes,
    group_metadata,
    renew_metadata,
    write_second_copy,
)

# name: (dimensions, values)
Variables = Mapping[str, tuple[tuple[str, ...], ArrayLike]]


def fingerprint(*inputs: object) -> str:
    """A short digest of JSON values and arrays."""
    text = json.dumps(to_json(inputs), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Result:
    """A finished result, as `Store.entries` lists it."""

    files: Files
    path: str
    slot: str
    key: str
    label: str
    written: float
    record: dict[str, Any]
    replaced: tuple[str, ...] = ()  # the paths of older results of its slot that are still there
    is_damaged: bool = False  # as far as is known without reading it

    @classmethod
    def from_attributes(cls, files: Files, path: str, attributes: Mapping[str, Any]) -> "Result":
        header = attributes["dndx"]
        named = {name: header[name] for name in ("slot", "key", "label", "written")}
        is_damaged = bool(header.get("damaged"))
        return cls(files, path, record=attributes["record"], is_damaged=is_damaged, **named)

    def __repr__(self) -> str:
        return f"<Result {self.path}>"

    def array(self, name: str) -> StoredArray:
        return StoredArray(self.files, f"{self.path}/{name}", self.label)


def record_checksum(record: Mapping[str, Any]) -> str:
    """It leaves out what a capture's record says of its file, which changes when that moves."""
    moving = ("source", "details") if "source" in record else ()
    return fingerprint({name: value for name, value in record.items() if name not in moving})


def amend(files: Files, path: str, changes: Mapping[str, Any], *, part: str = "record") -> None:
    """Change parts of a finished result's attributes that its key does not depend on."""
    metadata = files.read_one(f"{path}/{METADATA}")
    if metadata is None:
        raise DndxError(f"{path} was removed from {files.url} meanwhile. Run the command again.")
    attributes = group_attributes(files, path, metadata) or {}
    if not isinstance(attributes.get(part), dict):
        return  # a damaged record, which counts as such without a mark
    attributes[part] |= changes
    renew_metadata(files, path.partition("/")[0])
    _write_attributes(files, path, attributes)


def mark_damaged(result: Result, *, is_damaged: bool) -> None:
    """Note whether the result is damaged. The command that made it will then make it again."""
    if result.is_damaged != is_damaged:
        amend(result.files, result.path, {"damaged": is_damaged}, part="dndx")


def _write_attributes(files: Files, path: str, attributes: Mapping[str, Any]) -> None:
    files.write({f"{path}/{METADATA}": group_metadata(to_json(attributes))}, durable=True)


class ResultWriter:
    """A result being written. Its folder is named after its inputs, so two processes that write
    it at once write the same bytes, and one that resumes overwrites what was left."""

    def __init__(
        self,
        files: Files,
        kind: schema.Kind,
        slot: str,
        key: str,
        label: str,
        *,
        after: float,
        retired: Container[str] = (),
    ) -> None:
        self._after = after
        self._chunks: dict[str, int] = {}  # how many each array of planes must have
        self.files, self.kind, self.slot, self.key, self.label = files, kind, slot, key, label
        readable = re.sub(r"[^A-Za-z0-9]+", "_", label).strip("_")[:60] or "unnamed"
        self.path = f"{kind}/{readable}-{fingerprint(slot, key)}"
        while self.path in retired:
            self.path = f"{kind}/{readable}-{fingerprint(self.path)}"

    def create_planes(
        self,
        name: str,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        chunk: tuple[int, int],
        attributes: Mapping[str, Any] | None = None,
    ) -> StoredArray:
        """An array (..., y, x) for tasks to fill."""
        dims = schema.dims(name)
        chunks = (*shape[:-2], *map(min, chunk, shape[-2:]))
        self._chunks[name] = math.prod(
            -(-n // max(c, 1)) for n, c in zip(shape, chunks, strict=True)
        )
        described = {**schema.attributes(name), **(attributes or {})}
        metadata = array_metadata(np.dtype(dtype), shape, chunks, dims, described)
        self._write({f"{self.path}/{name}/{METADATA}": json.dumps(metadata).encode()})
        return StoredArray(self.files, f"{self.path}/{name}", self.label)

    def commit(
        self,
        record: Any,
        *,
        coordinates: Variables | None = None,
        variables: Variables | None = None,
    ) -> None:
        """Write the small arrays, and once all is on the disk, the record that shows the result."""
        record = to_json(record)
        written = max(time.time(), self._after + 1e-3)
        header = {"slot": self.slot, "key": self.key, "label": self.label, "written": written}
        header |= {"version": dndx.__version__, "checksum": record_checksum(record)}
        header["arrays"] = [*self._chunks, *(variables or {})]
        attributes: dict[str, Any] = {"dndx": header, "record": record}
        files: dict[str, Content] = {}
        for name, (dims, values) in {**(coordinates or {}), **(variables or {})}.items():
            path = f"{self.path}/{name}"
            files |= small_array_files(path, np.asarray(values), dims, schema.attributes(name))
        if coordinates:
            attributes["coordinates"] = " ".join(coordinates)
        self._write(files)
        self.files.flush(self._check_whole())
        _write_attributes(self.files, self.path, attributes)
        if "camera" in (coordinates or {}):
            write_second_copy(self.files, self.path, attributes)

    def _write(self, files: dict[str, Content]) -> None:
        renew_metadata(self.files, self.kind)
        self.files.write(files)

    def _check_whole(self) -> list[str]:
        """Returns the result's files."""
        found = list(self.files.sizes(self.path))
        for path in filter(is_partial, found):  # of a killed writer; a live one writes it again
            self.files.remove(path)
        for name, expected in self._chunks.items():
            count = sum(path.startswith(f"{self.path}/{name}/c.") for path in found)
            if count < expected:
                raise DndxError(
                    f"{self.label}: {self.path}/{name} in {self.files.url} has only {count} of its "
                    f"{expected} chunks. See that all workers share that store and that nothing "
                    "else deletes there, then run the same command again."
                )
        return found
