"""A store's captures, pairs, noise and scores as lazy, labelled datasets."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import DTypeLike

from dndx import schema
from dndx.capture import Capture
from dndx.denoisers.registry import BUILT_IN
from dndx.errors import DndxError, UsageError
from dndx.evaluation.protocol import BASELINE, EVALUATED_ON, SPACES
from dndx.evaluation.scoring import CONVENTION, METRICS
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box, chunk_shape
from dndx.store.captures import CaptureFrame, read_captures
from dndx.store.crops import CropSet, box_coordinates, read_crops
from dndx.store.labels import filter_labels, indexed, labelled_frames, select, text
from dndx.store.noise import NOISE_VARIABLES, read_noise
from dndx.store.pairs import StoredPair, read_pairs, summary_variables
from dndx.store.scores import ScoreTable, read_scores
from dndx.store.store import Location, Store

Sheets = Mapping[tuple[str, str, str], ScoreTable]

_LABELS = ("camera", "scene", "iso", "name")
_DIMS = ("denoiser", "applied_on", "evaluated_on", "crop")


class PlaneStack:
    """An array-like (frame, channel, y, x) over one reader a frame."""

    ndim = 4

    def __init__(
        self, readers: Sequence[Callable[[Box], Array]], shape: tuple[int, ...], dtype: DTypeLike
    ) -> None:
        self.readers, self.shape, self.dtype = readers, (len(readers), *shape), np.dtype(dtype)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        frames, channels, rows, columns = index
        top, bottom, _ = rows.indices(self.shape[2])
        left, right, _ = columns.indices(self.shape[3])
        box = Box(top, left, bottom, right)
        return np.stack([read(box)[channels] for read in self.readers[frames]])

    def to_dask(self, task_name: str, chunk: tuple[int, int]) -> Any:
        # A result's folder is named after its content, so the readers make a sound token.
        name = f"{task_name}-{tokenize(self.readers, chunk)}"
        meta = np.empty((0, 0, 0, 0), self.dtype)
        # A getter of our own keeps dask from folding later steps and integers into the index.
        return da.from_array(self, (1, -1, *chunk), name=name, meta=meta, getitem=_get)


def _get(stack: PlaneStack, index: tuple[slice, ...]) -> Array:
    return stack[index]


def open_captures(store: Location, *, chunks: int | None = None, **filters: Any) -> xr.Dataset:
    """The frames of a store: `intensity` over (capture, channel, y, x). No pixel is read yet.

    Filters are `camera`, `scene`, `iso`, `name`, `exposure_time`, `role` and `shape`, each one
    value or a list. They keep every dimension. `chunks` is the side of a dask block in plane
    pixels, or -1 for whole frames. By default a block is one stored chunk, which suits crops.
    """
    opened = Store.open(store)
    captures = read_captures(opened)
    if not captures:
        raise DndxError(f"{opened} has no captures yet. Add some with `dndx ingest`.")
    captures = select(captures, filter_labels, filters, f"the captures in {opened}")
    dataset = labelled_frames(captures, "capture")
    readers = [CaptureFrame(opened, capture).read for capture in captures]
    dataset["intensity"] = _planes("intensity", "capture", captures[0], readers, np.float32, chunks)
    return dataset


def open_pairs(store: Location, *, chunks: int | None = None, **filters: Any) -> xr.Dataset:
    """Noisy frames with their ground truth, over (pair, channel, y, x). No pixel is read yet.

    Labels, filters and `chunks` are as in `open_captures`, for the noisy frame. `method` and
    `verdict` are filters too.
    """
    opened = Store.open(store)
    pairs = read_pairs(opened)
    if not pairs:
        raise DndxError(f"{opened} has no ground truth yet. Make it with `dndx ground-truth`.")
    pairs = select(pairs, _pair_labels, filters, f"the pairs in {opened}")
    dataset = labelled_frames([pair.noisy for pair in pairs], "pair")
    references = [[CaptureFrame(opened, r) for r in pair.references] for pair in pairs]
    planes: dict[str, tuple[list[Any], DTypeLike]] = {
        "noisy": ([CaptureFrame(opened, pair.noisy).read for pair in pairs], np.float32),
        "reference": ([partial(_mean, frames) for frames in references], np.float32),
        "ground_truth": ([pair.ground_truth.read for pair in pairs], np.float32),
        "flags": ([pair.flags.read for pair in pairs], np.uint8),
    }
    for name, (readers, dtype) in planes.items():
        dataset[name] = _planes(name, "pair", pairs[0].noisy, readers, dtype, chunks)
    valid = dataset["flags"].data == 0
    dataset["valid"] = dataset["flags"].dims, valid, schema.attributes("valid")
    figures = [summary_variables(pair.summary) for pair in pairs]
    for name, (dims, _) in figures[0].items():
        values = np.array([figure[name][1] for figure in figures], float)
        dataset[name] = ("pair", *dims), values, schema.attributes(name)
    dataset.coords["method"] = "pair", text([pair.method for pair in pairs])
    dataset.coords["verdict"] = "pair", text([pair.summary.verdict for pair in pairs])
    return dataset


def open_noise(store: Location, **filters: Any) -> xr.Dataset:
    """Variance = beta1 * intensity + beta2, over (camera, iso, channel). Filters: camera, iso.

    Where a camera lacks an ISO or a channel, the values are NaN. `origin` says how each was found.
    """
    opened = Store.open(store)
    rows = [(noise, i) for noise in read_noise(opened).values() for i in range(len(noise.isos))]
    if not rows:
        raise DndxError(f"{opened} has no calibration yet. Make it with `dndx calibrate`.")
    where = f"the calibrations in {opened}"
    rows = select(rows, lambda r: {"camera": r[0].camera, "iso": r[0].isos[r[1]]}, filters, where)
    cameras = list(dict.fromkeys(noise.camera for noise, _ in rows))
    isos = sorted({noise.isos[i] for noise, i in rows})
    channels = list(dict.fromkeys(name for noise, _ in rows for name in noise.channels))
    values = np.full((len(NOISE_VARIABLES), len(cameras), len(isos), len(channels)), np.nan)
    origin = np.full(values.shape[1:3], "", object)
    for noise, i in rows:
        at = cameras.index(noise.camera), isos.index(noise.isos[i])
        origin[at] = noise.origin[i]
        for array, name in zip(values, NOISE_VARIABLES, strict=True):
            array[at][[channels.index(c) for c in noise.channels]] = getattr(noise, name)[i]
    dims = ("camera", "iso", "channel")
    coordinates = {"camera": text(cameras), "iso": isos, "channel": text(channels)}
    return xr.Dataset(
        {
            name: (dims, da.from_array(array), schema.attributes(name))
            for name, array in zip(NOISE_VARIABLES, values, strict=True)
        },
        {**coordinates, "origin": (dims[:2], origin)},
    )


def _pair_labels(pair: StoredPair) -> dict[str, Any]:
    return {**filter_labels(pair.noisy), "method": pair.method, "verdict": pair.summary.verdict}


def _planes(
    name: str,
    dim: str,
    example: Capture,
    readers: Sequence[Callable[[Box], Array]],
    dtype: DTypeLike,
    side: int | None,
) -> Any:
    if side is not None and not (isinstance(side, int | np.integer) and (side > 0 or side == -1)):
        raise UsageError(f"chunks={side!r}: give a number of plane pixels, or -1 for whole frames.")
    block = (side, side) if side else chunk_shape(example.colour_filter.period)
    stack = PlaneStack(readers, example.shape, dtype)
    data = stack.to_dask(f"read_{name}", block)
    return xr.Variable((dim, *schema.PLANES), data, schema.attributes(name))


def _mean(frames: Sequence[CaptureFrame], box: Box) -> Array:
    return np.asarray(np.mean([frame.read(box) for frame in frames], axis=0, dtype=np.float32))


def open_scores(
    store: Location, *, denoiser: str | Sequence[str] | None = None, **filters: Any
) -> xr.Dataset:
    """`psnr`, `ssim`, `psnr_corrected`, `seconds` over (denoiser, applied_on, evaluated_on, crop).

    The denoiser "noisy" is the untouched input. What was not scored is NaN, and `attrs` holds the
    convention. Filters are `denoiser`, `camera`, `scene`, `iso` and `name`, each one value or a
    list; they keep every dimension.
    """
    opened = Store.open(store)
    sets, sheets = _read(opened)
    if not sets:
        raise DndxError(f"{opened} has no scores yet. Make them with `dndx benchmark`.")
    where = f"the scores in {opened}"
    sets = select(sets, lambda chosen: pair_labels(chosen.pair), filters, where)
    keys = select(list(sheets), lambda key: {"denoiser": key[1]}, {"denoiser": denoiser}, where)
    scores = score_dataset(sets, {key: sheets[key] for key in keys})
    return scores.assign({name: scores[name].variable.chunk() for name in scores.data_vars})


def has_scores(store: Location) -> bool:
    return bool(_read(Store.open(store))[0])


def pair_labels(pair: StoredPair) -> dict[str, Any]:
    return {name: getattr(pair.noisy, name) for name in _LABELS}


def score_dataset(sets: Sequence[CropSet], sheets: Sheets) -> xr.Dataset:
    """In memory. A denoiser that has no row on any of these crops is left out."""
    crops = [(s.pair, number, crop) for s in sets for number, crop in enumerate(s.crops, 1)]
    places = {(pair.entry.slot, crop.box): i for i, (pair, _, crop) in enumerate(crops)}
    found = [
        (name, SPACES.index(space), places[slot, box], row)
        for (slot, name, space), sheet in sheets.items()
        for box, row in sheet.rows.items()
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
    return indexed(xr.Dataset(variables, coordinates, dict(CONVENTION)), _LABELS)


def _read(store: Store) -> tuple[list[CropSet], Sheets]:
    """The crops of the pairs that have any score on them, and the sheets."""
    pairs = read_pairs(store)
    sheets = read_scores(store, pairs)
    scored = {(slot, box) for (slot, *_), sheet in sheets.items() for box in sheet.rows}
    sets = read_crops(store, pairs).items()
    return [s for slot, s in sets if any((slot, crop.box) in scored for crop in s.crops)], sheets


def _rank(name: str) -> tuple[int, str]:
    known = (BASELINE, *BUILT_IN)
    return known.index(name) if name in known else len(known), name
