"""What an export says about its pairs: the names of their files, `pairs.csv` and `info.mat`."""

import re
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from dndx.formats.dnd_info import DndImage
from dndx.pipeline.crops import PairReader
from dndx.sources.catalog.writer import csv_text
from dndx.store.crops import CropSet
from dndx.store.pairs import StoredPair

_COLUMNS = (
    "file",
    "camera",
    "scene",
    "name",
    "iso",
    "cfa",
    "channels",
    "beta1",
    "beta2",
    "verdict",
)


def file_stems(pairs: Sequence[StoredPair]) -> list[str]:
    """scene/name, harmless as a path on any system, and unique even where case is ignored."""
    stems: dict[str, str] = {}
    for pair in pairs:
        parts = (
            re.sub(r"[^\w.+-]+", "_", part)[:50] for part in (pair.noisy.scene, pair.noisy.name)
        )
        first = stem = "/".join(part.strip(".").lstrip("+-") or "_" for part in parts)
        number = 1
        while stem.casefold() in stems:
            number += 1
            stem = f"{first}-{number}"
        stems[stem.casefold()] = stem
    return list(stems.values())


def index_text(stems: Sequence[str], pairs: Sequence[StoredPair]) -> str:
    return csv_text(_COLUMNS, map(_index_row, stems, pairs))


def _index_row(stem: str, pair: StoredPair) -> list[Any]:
    noisy = pair.noisy
    labels = noisy.camera, noisy.scene, noisy.name, noisy.iso, noisy.cfa
    channels = "; ".join(noisy.colour_filter.channels)
    return [stem, *labels, channels, *pair.summary.noise.T.tolist(), pair.summary.verdict]


def dnd_image(chosen: CropSet, reader: PairReader) -> DndImage:
    noisy = chosen.pair.noisy
    a, b = reader.noise.mean(axis=0).tolist()
    labels = {name: getattr(noisy, name) for name in ("scene", "name", "iso", "digest")}
    return DndImage(
        camera=noisy.camera,
        cfa=reader.cfa,
        boxes=tuple(crop.box for crop in chosen.crops),
        nlf=(a, b),
        sigma_raw=np.array([crop.sigma for crop in chosen.crops]),
        sigma_srgb=np.array([crop.sigma_srgb for crop in chosen.crops]),
        colour=reader.colour,
        black_level=float(np.mean(noisy.black_level)),
        white_level=noisy.white_level,
        base_iso=min(capture.iso for capture in (noisy, *chosen.pair.references)),
        origin={**labels, "nlf": reader.noise, "options": asdict(chosen.options)},
    )
