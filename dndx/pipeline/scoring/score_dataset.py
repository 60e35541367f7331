"""A store's scores as one labelled dataset."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dndx import schema
from dndx.denoisers.registry import BUILT_IN
from dndx.errors import DndxError
from dndx.evaluation.comparable import DIMS
from dndx.evaluation.conventions import DND, Convention
from dndx.evaluation.protocol import BASELINE, EVALUATED_ON, SPACES
from dndx.evaluation.scoring import METRICS
from dndx.kernels.geometry import Box
from dndx.pipeline.scoring.stored_crops import CropSet, box_coordinates, read_crops
from dndx.pipeline.scoring.stored_scores import ScoreTables, read_all_scores, read_scores
from dndx.records.scoring import CropScore, OwnScore
from dndx.store.label_index import indexed
from dndx.store.labels import Ids, select, text
from dndx.store.openers import pair_labels, truth_ids
from dndx.store.own_columns import own_coordinates
from dndx.store.pairs import StoredPair, read_pairs, read_truths
from dndx.store.splits import for_scoring, split_of
from dndx.store.store import Location, Store

_LIMITED = 1.0  # dB by which the truth's error lowers a score


def open_scores(
    store: Location,
    *,
    denoiser: str | Sequence[str] | None = None,
    convention: str = "dnd",
    amplify: bool = False,
    keep_below_black: bool = False,
    whole_frame: bool | None = None,
    **filters: Any,
) -> xr.Dataset:
    """Open the scores that a store holds under one convention.

    Parameters
    ----------
    store : str or path
        A store that `benchmark` has run on.
    denoiser : str or list of str, optional
        Only these labels. The denoiser "noisy" is the untouched input.
    convention : str
        "dnd", "sid", "eld", "pmn", "sidd", or a name that a table shows, such as "dnd+amplify".
    amplify, keep_below_black, whole_frame : bool
        As given to `benchmark`, where `convention` does not name them.
    **filters
        Those of `open_pairs`, each one value or a list. They keep every dimension.

    Returns
    -------
    xarray.Dataset
        `psnr`, `ssim`, `psnr_corrected`, `seconds` and your own metrics over (denoiser,
        applied_on, evaluated_on, crop), with NaN for what was not scored. `truth_limited` is true
        where the truth's own error lowers the PSNR by more than about 1 dB, and `failed`
        where the denoiser gave no usable result. A crop has an id, its
        pair's labels, `method`, `verdict` and exposure `ratio`, its box, its noise `sigma`, the
        variance `truth_error`, and `in_means`, which says whether tables count it. A denoiser has
        its `likely_fault`, if any. `attrs` describes the convention.
    """
    opened = Store.open(store)
    rules = Convention.of(
        convention, amplify=amplify, keep_below_black=keep_below_black, whole_frame=whole_frame
    )
    pairs = read_pairs(opened) if filters.get("method") is None else read_truths(opened)
    sets, tables = _read(opened, pairs, rules)
    if not sets:
        others = [name for name in stored_conventions(opened, pairs) if name != rules.name]
        raise DndxError(
            f"{opened} has no scores under the convention {rules.name}. Choose among: "
            f"{', '.join(others)}."
            if others
            else f"{opened} has no scores yet. Make them with `dndx benchmark`."
        )
    where = f"the scores in {opened}"
    sets = select(sets, lambda chosen: pair_labels(chosen.pair), filters, where)
    labels = {(slot, name, space): {"denoiser": name} for slot, name, space in tables}
    keys = select(list(tables), lambda key: labels[key], {"denoiser": denoiser}, where)
    ids = truth_ids([chosen.pair for chosen in sets], pairs)
    scores = score_dataset(sets, {key: tables[key] for key in keys}, rules, ids, filters)
    return scores.assign({name: scores[name].variable.chunk() for name in scores.data_vars})


def has_scores(store: Location) -> bool:
    """Under the default convention."""
    opened = Store.open(store)
    sets, _ = _read(opened, read_pairs(opened), DND)
    return bool(sets)


def stored_conventions(store: Store, pairs: Sequence[StoredPair] | None = None) -> list[str]:
    """Of these pairs, or else of the main truths."""
    tables = read_all_scores(store, read_pairs(store) if pairs is None else pairs)
    return sorted({table.convention.name for _, table in tables})


def scored_pairs(
    pairs: Sequence[StoredPair], convention: Convention, filters: Mapping[str, Any]
) -> list[StoredPair]:
    """Of the pairs that match the `filters`: the convention's splits and frames, unless named."""
    if filters.get("split") is None:
        pairs = for_scoring(pairs, convention.splits)
    if filters.get("name") is None:
        pairs = [pair for pair in pairs if convention.lists(pair.noisy)] or pairs
    return list(pairs)


def score_dataset(
    sets: Sequence[CropSet],
    tables: ScoreTables,
    convention: Convention = DND,
    ids: Ids | None = None,
    filters: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """In memory. A denoiser that has no row on any of these crops is left out.

    The `filters` that chose the crops tell whether poor pairs and other splits were asked for.
    """
    counted = scored_pairs([s.pair for s in sets if s.crops], convention, filters or {})
    if (filters or {}).get("verdict") is None:
        counted = [pair for pair in counted if pair.summary.verdict != "poor"] or counted
    slots = {pair.entry.slot for pair in counted}
    crops = [(s.pair, number, crop) for s in sets for number, crop in enumerate(s.crops, 1)]
    places = {(pair.entry.slot, crop.box): i for i, (pair, _, crop) in enumerate(crops)}
    found = [
        (name, SPACES.index(space), places[slot, box], row)
        for (slot, name, space), table in tables.items()
        for box, row in table.rows.items()
        if (slot, box) in places
    ]
    names = sorted({name for name, *_ in found}, key=_rank)
    shape = len(names), len(SPACES), len(EVALUATED_ON), len(crops)
    values = {name: np.full(shape, np.nan) for name in (*METRICS, "seconds")}
    values["correction_revision"] = np.zeros(shape, np.uint8)
    values["failed"] = np.zeros(shape, bool)
    latest, rows_of = latest_metrics(tables), {name: list[CropScore]() for name in names}
    values |= {metric: np.full(shape, np.nan) for metric in sorted(latest)}
    for name, space, place, row in found:
        rows_of[name].append(row)
        cell = names.index(name), space, slice(None), place
        for metric, scores in zip(METRICS, np.transpose(row.scores), strict=True):
            values[metric][cell] = scores
        values["seconds"][cell] = row.seconds
        values["failed"][cell] = row.fault is not None
        values["correction_revision"][cell] = row.correction
        for metric, own in row.own.items():
            if own.version == latest[metric].version:
                values[metric][cell] = own.raw, own.srgb
    values["seconds"][np.isnan(values["psnr"])] = np.nan
    faults = [_likely_fault(rows_of[name]) for name in names]
    ids = ids or truth_ids([chosen.pair for chosen in sets])
    coordinates: dict[str, Any] = {
        "denoiser": text(names),
        "likely_fault": ("denoiser", text(faults)),
        "applied_on": text(SPACES),
        "evaluated_on": text(EVALUATED_ON),
        "crop": text([_crop_id(ids[pair.entry.slot], n, crop.box) for pair, n, crop in crops]),
        **box_coordinates([crop.box for *_, crop in crops]),
        "number": ("crop", np.array([number for _, number, _ in crops], int)),
        "sigma": ("crop", [np.sqrt(np.mean(crop.sigma**2)) for *_, crop in crops]),
        "sigma_srgb": ("crop", [crop.sigma_srgb for *_, crop in crops]),
        "truth_error": ("crop", [np.mean(crop.truth_error) for *_, crop in crops]),
        "truth_error_srgb": ("crop", [np.mean(crop.truth_error_srgb) for *_, crop in crops]),
        "ratio": ("crop", [exposure_ratio(pair, convention) for pair, *_ in crops]),
        "method": ("crop", text([pair.method for pair, *_ in crops])),
        "verdict": ("crop", text([pair.summary.verdict for pair, *_ in crops])),
        "split": ("crop", text([split_of(pair.noisy) for pair, *_ in crops])),
        "in_means": ("crop", np.array([pair.entry.slot in slots for pair, *_ in crops], bool)),
    }
    errors = np.array([coordinates[name][1] for name in ("truth_error", "truth_error_srgb")])
    # A known error leaves a score uncorrected only if it is most of what was measured.
    is_swamped = np.isnan(values["psnr_corrected"]) & ~np.isnan(values["psnr"] + errors)
    values["truth_limited"] = is_swamped | (values["psnr_corrected"] > values["psnr"] + _LIMITED)
    for label in schema.LABELS:
        column = [getattr(pair.noisy, label) for pair, *_ in crops]
        coordinates[label] = "crop", np.array(column, int if label == "iso" else object)
    noisy = [pair.noisy for pair, *_ in crops]
    coordinates |= own_coordinates(noisy, "crop", {*coordinates, *values})
    variables = {name: (DIMS, array, schema.attributes(name)) for name, array in values.items()}
    return indexed(
        schema.described(xr.Dataset(variables, coordinates, convention.describe())), "crop"
    )


def latest_metrics(tables: ScoreTables) -> dict[str, OwnScore]:
    """A score by the latest version of each of the user's metrics. No other version is shown."""
    used = (
        own for table in tables.values() for row in table.record.crops for own in row.own.items()
    )
    return dict(sorted(used, key=lambda each: each[1].time))


def _crop_id(pair: str, number: int, box: Box) -> str:
    """It holds the box, so that scores of other crops with the same number do not align."""
    return f"{pair} / {number:03} [{box.top}:{box.bottom}, {box.left}:{box.right}]"


def exposure_ratio(pair: StoredPair, convention: Convention) -> float:
    gain = float(np.mean(pair.summary.alpha1))
    return convention.exposure_ratio(pair.noisy, pair.references, gain)


def _likely_fault(rows: Sequence[CropScore]) -> str:
    faults = Counter(row.likely_fault for row in rows if row.likely_fault).most_common()
    return " and ".join(f"{fault} ({count} of {len(rows)} times)" for fault, count in faults)


def _read(
    store: Store, pairs: Sequence[StoredPair], convention: Convention
) -> tuple[list[CropSet], ScoreTables]:
    """The crops of the pairs that have any score on them, and the tables."""
    tables = read_scores(store, pairs, convention)
    scored = {(slot, box) for (slot, *_), table in tables.items() for box in table.rows}
    sets = read_crops(store, pairs, convention).items()
    return [s for slot, s in sets if any((slot, crop.box) in scored for crop in s.crops)], tables


def _rank(name: str) -> tuple[int, str]:
    known = (BASELINE, *BUILT_IN)
    return known.index(name) if name in known else len(known), name
