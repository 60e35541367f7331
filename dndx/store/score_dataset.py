"""A store's scores as one labelled dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dndx import schema
from dndx.denoisers.registry import BUILT_IN
from dndx.errors import DndxError
from dndx.evaluation.conventions import DND
from dndx.evaluation.protocol import BASELINE, EVALUATED_ON, SPACES
from dndx.evaluation.scoring import METRICS
from dndx.store.crops import CropSet, box_coordinates, read_crops
from dndx.store.label_index import indexed
from dndx.store.labels import select
from dndx.store.openers import pair_labels
from dndx.store.pairs import read_pairs
from dndx.store.scores import ScoreTable, read_scores
from dndx.store.store import Location, Store

ScoreTables = Mapping[tuple[str, str, str], ScoreTable]

_LABELS = ("camera", "scene", "iso", "name")
_DIMS = ("denoiser", "applied_on", "evaluated_on", "crop")


def open_scores(
    store: Location, *, denoiser: str | Sequence[str] | None = None, **filters: Any
) -> xr.Dataset:
    """`psnr`, `ssim`, `psnr_corrected`, `seconds` over (denoiser, applied_on, evaluated_on, crop).

    The denoiser "noisy" is the untouched input. What was not scored is NaN, and `attrs` holds the
    convention. Filters are `denoiser`, `camera`, `scene`, `iso` and `name`, each one value or a
    list; they keep every dimension.
    """
    opened = Store.open(store)
    sets, score_tables = _read(opened)
    if not sets:
        raise DndxError(f"{opened} has no scores yet. Make them with `dndx benchmark`.")
    where = f"the scores in {opened}"
    sets = select(sets, lambda chosen: pair_labels(chosen.pair), filters, where)
    keys = select(
        list(score_tables), lambda key: {"denoiser": key[1]}, {"denoiser": denoiser}, where
    )
    scores = score_dataset(sets, {key: score_tables[key] for key in keys})
    return scores.assign({name: scores[name].variable.chunk() for name in scores.data_vars})


def has_scores(store: Location) -> bool:
    return bool(_read(Store.open(store))[0])


def score_dataset(sets: Sequence[CropSet], score_tables: ScoreTables) -> xr.Dataset:
    """In memory. A denoiser that has no row on any of these crops is left out."""
    crops = [(s.pair, number, crop) for s in sets for number, crop in enumerate(s.crops, 1)]
    places = {(pair.entry.slot, crop.box): i for i, (pair, _, crop) in enumerate(crops)}
    found = [
        (name, SPACES.index(space), places[slot, box], row)
        for (slot, name, space), table in score_tables.items()
        for box, row in table.rows.items()
        if (slot, box) in places
    ]
    names = sorted({name for name, *_ in found}, key=_rank)
    values = np.full((len(METRICS) + 1, len(names), len(SPACES), 2, len(crops)), np.nan)
    for name, space, place, row in found:
        values[:-1, names.index(name), space, :, place] = np.transpose(row.scores)
        values[-1, names.index(name), space, :, place] = row.seconds
    values[-1][np.isnan(values[0])] = np.nan
    coordinates: dict[str, Any] = {
        "denoiser": np.array(names, object),
        "applied_on": np.array(SPACES, object),
        "evaluated_on": np.array(EVALUATED_ON, object),
        **box_coordinates([crop.box for *_, crop in crops]),
        "number": ("crop", np.array([number for _, number, _ in crops], int)),
        "sigma": ("crop", [np.sqrt(np.mean(crop.sigma**2)) for *_, crop in crops]),
        "sigma_srgb": ("crop", [crop.sigma_srgb for *_, crop in crops]),
    }
    for label in _LABELS:
        column = [getattr(pair.noisy, label) for pair, *_ in crops]
        coordinates[label] = "crop", np.array(column, int if label == "iso" else object)
    variables = {
        name: (_DIMS, array, schema.attributes(name))
        for name, array in zip((*METRICS, "seconds"), values, strict=True)
    }
    return indexed(xr.Dataset(variables, coordinates, DND.describe()), _LABELS)


def _read(store: Store) -> tuple[list[CropSet], ScoreTables]:
    """The crops of the pairs that have any score on them, and the score_tables."""
    pairs = read_pairs(store)
    score_tables = read_scores(store, pairs)
    scored = {(slot, box) for (slot, *_), table in score_tables.items() for box in table.rows}
    sets = read_crops(store, pairs).items()
    return [
        s for slot, s in sets if any((slot, crop.box) in scored for crop in s.crops)
    ], score_tables


def _rank(name: str) -> tuple[int, str]:
    known = (BASELINE, *BUILT_IN)
    return known.index(name) if name in known else len(known), name
