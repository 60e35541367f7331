"""Captures in the store: sensor counts without loss, read back as intensities."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from dndx.capture import Capture, capture_order
from dndx.kernels.geometry import Box, chunk_shape
from dndx.kernels.types import Array
from dndx.records.captures import CaptureRecord, Details
from dndx.records.fields import from_json, to_json
from dndx.store.groups import METADATA, group_attributes
from dndx.store.results import Result, Variables, amend, fingerprint
from dndx.store.store import Store


def labels(capture: Capture) -> Variables:
    """The coordinates that a capture, and all that is made from it, carries."""
    names = ("camera", "scene", "iso", "name", "cfa")
    return {
        **{name: ((), getattr(capture, name)) for name in names},
        "exposure_time": ((), capture.exposure_time or np.nan),
        "channel": (("channel",), capture.colour_filter.channels),
    }


def pixel_key(capture: Capture) -> str:
    """Changes when the capture's intensities do, whatever happens to its file or its labels."""
    levels = capture.black_level, capture.white_level, capture.clip_low, capture.clip_high
    return fingerprint(capture.digest, capture.cfa, capture.shape, np.hstack(levels).astype(float))


def to_record(capture: Capture) -> dict[str, Any]:
    """What the store keeps of it. Details that are not known are left out."""
    record = {field.name: to_json(getattr(capture, field.name)) for field in fields(CaptureRecord)}
    for field in fields(Details):
        if field.default is None and record["details"][field.name] is None:
            del record["details"][field.name]
    return record


def from_result(result: Result) -> Capture:
    place = {"group": result.path, "slot": result.slot, "is_damaged": result.is_damaged}
    return from_json(Capture, result.record | place)


def write_capture(
    store: Store, capture: Capture, counts: Array, *, slot: str | None = None
) -> Capture:
    """Store counts (channel, y, x), in place of the capture in `slot`: by default its source."""
    record = to_record(capture)
    key = fingerprint(record | {"source": "", "details": {}})
    slot = slot or capture.source or capture.label
    writer = store.draft("captures", slot=slot, key=key, label=capture.label)
    chunk = chunk_shape(capture.colour_filter.period)
    stored = writer.create_planes("counts", counts.shape, counts.dtype, chunk)
    for (strip,) in Box.whole(counts.shape).tiles(chunk[0], counts.shape[2]):
        stored.write(strip, counts[:, strip.top : strip.bottom])
    levels: Variables = {
        "black_level": (("channel",), np.array(capture.black_level, float)),
        "white_level": ((), float(capture.white_level)),
    }
    writer.commit(record, coordinates=labels(capture), variables=levels)
    return replace(capture, group=writer.path, slot=slot)


def update_origin(store: Store, capture: Capture) -> None:
    """Record a new `source` or new `details` of a stored capture. Nothing else is changed."""
    metadata = store.files.read_one(f"{capture.group}/{METADATA}")
    attributes = group_attributes(store.files, capture.group, metadata) or {}
    try:
        stored = dict(attributes["record"]["details"])
    except (KeyError, TypeError, ValueError):  # a damaged record
        stored = {}
    known = {field.name for field in fields(Details)}
    of_other_releases = {name: value for name, value in stored.items() if name not in known}
    details = of_other_releases | to_record(capture)["details"]
    amend(store.files, capture.group, {"source": capture.source, "details": details})


def label_camera(store: Store, capture: Capture, label: str) -> None:
    """Record which sensor or mode of its camera took a capture that was read `as_stated`."""
    if label != (capture.details.sensor or capture.camera):
        update_origin(store, capture.with_details(sensor=label))


def read_captures(store: Store, *, as_stated: bool = False) -> list[Capture]:
    """Every capture, by camera, scene, ISO and name. Reads no pixels.

    Its `camera` is the label of its calibration or, `as_stated`, what its file or catalog said.
    """
    captures = [from_result(result) for result in store.entries("captures").values()]
    if not as_stated:
        captures = [replace(c, camera=c.details.sensor or c.camera) for c in captures]
    return sorted(captures, key=capture_order)
