"""The metadata of Zarr groups, whose attributes hold the store's records."""

import json
from collections.abc import Mapping
from typing import Any

from dndx.store.filesystem import Files

METADATA = "zarr.json"

ZARR2_GROUP, ZARR2_ATTRIBUTES = ".zgroup", ".zattrs"

# A result's attributes as first written, since xarray's `to_zarr(mode="a")` erases them. It also
# tells a lost record from an unfinished result. It lies in the folder of an array, as Zarr readers
# warn of a file that they do not know in a group's.
SECOND_COPY = "camera/dndx.json"


PUBLISHED = "published"  # the root's attribute that describes a published store


def group_metadata(attributes: Mapping[str, Any], below: Mapping[str, Any] | None = None) -> bytes:
    """`below` is the metadata of the groups and arrays in it, by their paths, to consolidate."""
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if below is None:
        return json.dumps(document, indent=1).encode()
    consolidated = {"kind": "inline", "must_understand": False, "metadata": below}
    return json.dumps(document | {"consolidated_metadata": consolidated}).encode()


def consolidated_paths(root: Mapping[str, Any]) -> list[str] | None:
    """The groups and arrays that the root's metadata lists, if it does."""
    match root:
        case {"consolidated_metadata": {"metadata": dict(below)}}:
            return list(below)
    return None


def parse_object(content: bytes | None) -> dict[str, Any] | None:
    """The JSON object in a file, or None if it holds anything else."""
    try:
        document = json.loads(content or b"")
    except (ValueError, RecursionError):
        return None
    return document if isinstance(document, dict) else None


def group_attributes(files: Files, path: str, metadata: bytes | None) -> dict[str, Any] | None:
    """The attributes of the group whose `zarr.json` holds `metadata`; None if that is damaged.

    They lack the key `dndx` if another program erased them and there is no second copy.
    """
    document = {} if metadata is None else parse_object(metadata)
    attributes = None if document is None else document.get("attributes", {})
    if not isinstance(attributes, dict):
        return None
    for name in (SECOND_COPY, ZARR2_ATTRIBUTES):
        if "dndx" not in attributes:
            attributes |= parse_object(files.read_one(f"{path}/{name}".lstrip("/"))) or {}
    return attributes


def write_second_copy(files: Files, path: str, attributes: Mapping[str, Any]) -> None:
    files.write({f"{path}/{SECOND_COPY}": json.dumps(attributes).encode()}, durable=True)


def renew_metadata(files: Files, kind: str) -> None:
    """Prepare the root and the group of a kind for a change to its results.

    The group is made if need be. What `zarr.consolidate_metadata` left in either is dropped, as it
    would go on showing the old results to other readers. A published store is served by it.
    """
    root, group = files.read([METADATA, f"{kind}/{METADATA}"])
    if root is None:
        raise files.unseen()
    documents = {METADATA: parse_object(root) or {}, f"{kind}/{METADATA}": parse_object(group)}
    renewed = {}
    for name, document in documents.items():
        attributes = (document or {}).get("attributes", {})
        if document is None:
            renewed[name] = group_metadata({})
        elif document.get("consolidated_metadata") and PUBLISHED not in attributes:
            renewed[name] = group_metadata(attributes)
    if renewed:
        files.write(renewed, durable=True)
