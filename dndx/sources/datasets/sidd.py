"""SIDD: the Smartphone Image Denoising Dataset."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.io

from dndx.errors import DndxError
from dndx.sources.datasets.layouts import Found, Layout
from dndx.sources.entry import Entry
from dndx.sources.locations import find, open_file
from dndx.sources.statement import check_statement

logger = logging.getLogger(__name__)

_CFA_PATTERN, _D65 = 33422, 21


@dataclass
class Reader:
    layout: Layout
    _tags: dict[str, dict[str, Any]] = field(default_factory=dict)

    def entry(self, found: Found) -> Entry:
        parts, code = found.parts, found.parts["camera"].upper()
        stem = f"{parts['prefix']}{{}}_RAW_{parts['shot']}"
        url = f"{parts['folder']}/{stem.format('METADATA')}{found.file.url[-4:]}"
        if url not in self._tags:
            self._tags[url] = read_metadata(url)
        tags, is_truth = self._tags[url], parts["kind"].upper() == "GT"
        stated = {
            "camera": self.layout.cameras.get(code, code),
            "iso": parts["iso"],
            "exposure_time": f"1/{parts['speed']}",
            "cfa": self.layout.colour_filters.get(code),
            "role": "truth" if is_truth else "noisy",
            "variable": "x",
        } | {name: value for name, value in tags.items() if name != "orientation"}
        details = {"dataset": self.layout.name}
        if is_truth:
            details["truth_of"] = found.file.stem.replace(parts["kind"], "NOISY")
        assumed = {"orientation": tags.get("orientation", 1)}
        return Entry(found.file, found.scene, check_statement(stated), details, assumed)


def read_metadata(url: str) -> dict[str, Any]:
    """What a dump of DNG tags says about a frame, as the columns of a catalog."""
    if find(url) is None:
        logger.warning("%s is missing, so its frames have no colour data.", url)
        return {}
    try:
        with open_file(url) as file:
            tags = dict(_flattened(scipy.io.loadmat(file, simplify_cells=True)["metadata"]))
        daylight = 1 if tags.get("CalibrationIlluminant1") == _D65 else 2
        return {
            "iso": int(np.ravel(tags["ISOSpeedRatings"])[0]),
            "exposure_time": float(f"{tags['ExposureTime']:.6g}"),
            "f_number": round(float(tags["FNumber"]), 2),
            "cfa": "".join("RGB"[code] for code in np.ravel(tags[_CFA_PATTERN])),
            "white_balance": 1 / tags["AsShotNeutral"],
            "xyz_to_camera": tags.get(f"ColorMatrix{daylight}", tags["ColorMatrix1"]),
            "orientation": int(tags.get("Orientation", 1)),
        }
    except Exception as error:  # SciPy has many kinds for a damaged file
        raise DndxError(
            f"{url} is not SIDD's metadata ({error!r}). Download it again, or remove it."
        ) from error


def _flattened(directory: dict[str, Any]) -> Iterator[tuple[str | int, Any]]:
    """Tags by name or number. Phones nest them differently; the outermost come last, and win."""
    for value in directory.values():
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict):
                yield from [(inner["ID"], inner["Value"])] if "ID" in inner else _flattened(inner)
    yield from ((name, value) for name, value in directory.items() if np.size(value))
