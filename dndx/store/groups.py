"""The metadata of Zarr groups, whose attributes hold the store's records."""

import json
from collections.abc import Mapping
from typing import Any

from dndx.store.filesystem import Files

METADATA = "zarr.json"

# A second copy of a group's attributes, since xarray's `to_zarr(mode="a")` erases the first. It
# has the name that Zarr 2 gives to attributes, which readers of Zarr 3 pass over without a warning.
ATTRIBUTES = ".zattrs"
ZARR2_GROUP = ".zgroup"


def group_metadata(attributes: Mapping[str, Any]) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(document, indent=1).encode()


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
    if "dndx" in attributes:
        return attributes
    second = parse_object(files.read_one(f"{path}/{ATTRIBUTES}".lstrip("/")))
    return attributes | (second or {})
