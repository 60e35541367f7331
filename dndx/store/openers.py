"""A store's captures, pairs and noise as lazy, labelled datasets."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from dndx import schema
from dndx.calibration.records import CameraNoise
from dndx.capture import Capture, capture_order
from dndx.errors import DndxError, UsageError
from dndx.graphs.frames import Reader
from dndx.kernels.flags import OUTSIDE
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.store.captures import read_captures
from dndx.store.frames import CaptureFrame, pair_frame
from dndx.store.labels import (
    Ids,
    by_channel,
    filter_labels,
    frame_ids,
    frame_labels,
    labelled_frames,
    select,
    text,
)
from dndx.store.lazy_frames import Extent, LazyFrames, Read
from dndx.store.noise import noise_variables, read_noise
from dndx.store.pairs import StoredPair, read_pairs, read_variants, summary_variables
from dndx.store.splits import for_training
from dndx.store.store import Location, Store
from dndx.store.truth_options import pairing_for, remembered_options
from dndx.truth.settings import settings_text
from dndx.writing import escaped_name


def open_captures(
    store: Location, *, chunks: int | None = None, pad: bool = False, **filters: Any
) -> xr.Dataset:
    """Open the frames of a store, without reading a pixel yet.

    Parameters
    ----------
    store : path or URL
        The store.
    chunks : int, optional
        The side of a dask block in plane pixels, or -1 for whole frames. By default a block is one
        stored chunk, which suits crops.
    pad : bool
        Take frames of different sizes and colour filters. Where one is smaller than others, or
        lacks one of their channels, it is NaN.
    **filters
        `camera`, `scene`, `iso`, `name`, `exposure_time`, `role`, `split` and `shape` (as
        "4x600x800"), each one value or a list. So is a catalog's column of your own, as `lux=5`
        or `where={"lux": 5}`. A filter keeps every dimension.

    Returns
    -------
    xarray.Dataset
        `intensity` over (capture, channel, y, x), with black at 0 and white at 1. `.sel` takes
        `camera`, `scene`, `iso` and `name`, alone or together.
    """
    opened = Store.open(store)
    stored = read_captures(opened)
    if not stored:
        raise DndxError(f"{opened} has no captures yet. Add some with `dndx ingest`.")
    captures = select(stored, filter_labels, filters, f"the captures in {opened}")
    dataset = labelled_frames(captures, "capture", frame_ids(stored), pad=pad)
    token = str(opened), [capture.group for capture in captures]
    reads = [CaptureFrame(opened, capture).read for capture in captures]
    frames = LazyFrames(_extents(captures), "capture", chunks, token)
    return dataset.assign(intensity=frames.variable("intensity", reads))


def open_pairs(
    store: Location,
    *,
    chunks: int | None = None,
    pad: bool = False,
    truth: bool = True,
    **filters: Any,
) -> xr.Dataset:
    """Open the noisy frames of a store with their ground truth, without reading a pixel yet.

    Parameters
    ----------
    store : path or URL
        The store.
    chunks : int, optional
        The side of a dask block in plane pixels, or -1 for whole frames. By default a block is one
        stored chunk, which suits crops.
    pad : bool
        Take frames of different sizes and colour filters. Where one is smaller than others, or
        lacks one of their channels, it is NaN and not valid.
    truth : bool
        False gives only `noisy` and `reference`, as shot, and needs no more than `ingest`.
    **filters
        `camera`, `scene`, `iso`, `name`, `exposure_time`, `role`, `split` and `shape` of the noisy
        frame, and the pair's `method` and `verdict`, each one value or a list. `method` also
        chooses a variant or a saved truth by its name. Without it, you get the main truth.

    Returns
    -------
    xarray.Dataset
        `noisy`, `reference`, `ground_truth`, `valid` and `flags` over (pair, channel, y, x), and
        the fitted gain, offset, shift and noise of each pair.
    """
    opened = Store.open(store)
    if not truth:
        return _paired_frames(opened, filters, chunks, pad)
    pairs, ids = pairs_with_ids(opened, filters)
    return _pair_dataset(opened, pairs, ids, chunks, pad)


def open_table(store: Location, **filters: Any) -> xr.Dataset:
    """List the pairs of a store with their labels and figures, whatever their sizes.

    Parameters
    ----------
    store : path or URL
        The store.
    **filters
        Those of `open_pairs`: `camera`, `scene`, `iso`, `name`, `exposure_time`, `role`, `shape`,
        `split`, `method` and `verdict`.

    Returns
    -------
    xarray.Dataset
        In memory, along `pair` alone, so `to_dataframe` gives a row for each pair with all its
        labels. The variables are `truth_psnr` with its `_low` and `_high`, `shift_y`, `shift_x`,
        `rotation`, the number of `references`, `valid_fraction`, and the residual's
        `residual_correlation`, `_autocorrelation`, `_variance` and `_excess`.
    """
    pairs, ids = pairs_with_ids(Store.open(store), filters)
    coordinates = frame_labels(_noisy_frames(pairs), "pair", ids) | _outcomes(pairs)
    coordinates["shape"] = "pair", text([pair_labels(pair)["shape"] for pair in pairs])
    rows = [_scalar_results(pair) for pair in pairs]
    variables = {
        name: ("pair", [row[name] for row in rows], schema.attributes(name)) for name in rows[0]
    }
    return schema.described(xr.Dataset(variables, coordinates))


def iter_pairs(
    store: Location, *, chunks: int | None = None, **filters: Any
) -> Iterator[xr.Dataset]:
    """Go through the pairs of a store one by one, whatever their sizes and colour filters.

    Parameters
    ----------
    store : path or URL
        The store.
    chunks : int, optional
        The side of a dask block in plane pixels, or -1 for whole frames.
    **filters
        Those of `open_pairs`: `camera`, `scene`, `iso`, `name`, `exposure_time`, `role`, `shape`,
        `split`, `method` and `verdict`.

    Returns
    -------
    iterator of xarray.Dataset
        Each has the lazy variables of `open_pairs`, without the dimension `pair`. They come in the
        order of camera, scene, ISO and name.
    """
    opened = Store.open(store)
    pairs, ids = pairs_with_ids(opened, filters)
    return (_pair_dataset(opened, [pair], ids, chunks).isel(pair=0) for pair in pairs)


def open_tree(store: Location, *, chunks: int | None = None, **filters: Any) -> xr.DataTree:
    """Open the pairs of a store as a tree, whatever their sizes and colour filters.

    Parameters
    ----------
    store : path or URL
        The store.
    chunks : int, optional
        The side of a dask block in plane pixels, or -1 for whole frames.
    **filters
        Those of `open_pairs`: `camera`, `scene`, `iso`, `name`, `exposure_time`, `role`, `shape`,
        `split`, `method` and `verdict`.

    Returns
    -------
    xarray.DataTree
        Each leaf, at /camera/scene/name, is a pair as `iter_pairs` gives it. A slash in a label is
        written %2F there, as in the names of exported files.
    """
    leaves: dict[str, xr.Dataset] = {}
    for pair in iter_pairs(store, chunks=chunks, **filters):
        path = "/".join(escaped_name(pair[n].item()) or "%" for n in ("camera", "scene", "name"))
        while path in leaves:
            path += "~"
        leaves[path] = pair
    return xr.DataTree.from_dict(leaves)


def select_pairs(
    store: Store, filters: Mapping[str, Any], *, purpose: Literal["training"] | None = None
) -> list[StoredPair]:
    """The pairs that match the filters of `open_pairs`; an error if there are none.

    Training leaves the held-out splits out, unless a filter names a split.
    """
    pairs, _ = pairs_with_ids(store, filters)
    if twice := _with_several_truths(pairs):
        first, second, *_ = (pair for pair in pairs if pair.noisy.slot == min(twice))
        raise UsageError(
            f"{first.label} would count twice, as {first.method!r} and as {second.method!r}. "
            "Name one of these methods at a time."
        )
    return for_training(pairs) if purpose == "training" and filters.get("split") is None else pairs


def pairs_with_ids(store: Store, filters: Mapping[str, Any]) -> tuple[list[StoredPair], Ids]:
    """The truths that match, and their ids. Only `method` chooses a variant."""
    pairs = read_pairs(store)
    if filters.get("method") is not None:
        pairs += read_variants(store)
    if not pairs:
        names = sorted({pair.method for pair in read_variants(store)})
        others = f" Or choose a method among {', '.join(names)}." if names else ""
        raise DndxError(
            f"{store} has no ground truth yet. Make it with `dndx ground-truth`.{others}"
        )
    chosen = select(pairs, pair_labels, filters, f"the pairs in {store}")
    chosen.sort(key=lambda pair: capture_order(pair.noisy))
    return chosen, truth_ids(chosen, pairs)


def truth_ids(pairs: Sequence[StoredPair], among: Sequence[StoredPair] = ()) -> Ids:
    """By their slots. Give all that they were chosen `among`, so that no id depends on a filter.

    A truth has its frame's id, so that two truths align. Side by side, a variant adds its name.
    """
    of_frames = frame_ids(list({p.noisy.slot: p.noisy for p in among or pairs}.values()))
    twice, ids = _with_several_truths(pairs), {}
    for pair in pairs:
        ids[pair.entry.slot] = of_frames[pair.noisy.slot]
        if pair.parameters.variant and pair.noisy.slot in twice:
            ids[pair.entry.slot] += f" / {pair.method}"
    return ids


def _with_several_truths(pairs: Sequence[StoredPair]) -> set[str]:
    """The slots of such noisy frames."""
    return {slot for slot, count in Counter(p.noisy.slot for p in pairs).items() if count > 1}


def _noisy_frames(pairs: Sequence[StoredPair]) -> list[Capture]:
    """Each in the slot of its truth, by which its id is found."""
    return [replace(pair.noisy, slot=pair.entry.slot) for pair in pairs]


def pair_labels(pair: StoredPair) -> dict[str, Any]:
    """What a filter can ask of a pair."""
    return {**filter_labels(pair.noisy), "method": pair.method, "verdict": pair.summary.verdict}


def _paired_frames(
    store: Store, filters: Mapping[str, Any], chunks: int | None, pad: bool
) -> xr.Dataset:
    everything = pairing_for(read_captures(store), remembered_options(store)).pairs
    if not everything:
        raise DndxError(f"The frames in {store} make no pair. `dndx info` says what they lack.")
    pairs = select(everything, lambda p: filter_labels(p.noisy), filters, f"the pairs in {store}")
    noisy = [pair.noisy for pair in pairs]
    dataset = labelled_frames(noisy, "pair", frame_ids([p.noisy for p in everything]), pad=pad)
    token = str(store), [[c.group for c in (pair.noisy, *pair.references)] for pair in pairs]
    frames = LazyFrames(_extents(noisy), "pair", chunks, token)
    references = [[CaptureFrame(store, each) for each in pair.references] for pair in pairs]
    dataset.coords["as_shot"] = "pair", np.ones(len(pairs), bool), schema.attributes("as_shot")
    return dataset.assign(
        noisy=frames.variable("noisy", [CaptureFrame(store, each).read for each in noisy]),
        reference=frames.variable("reference", [partial(_mean, each) for each in references]),
    )


def _extents(captures: Sequence[Capture]) -> list[Extent]:
    return [Extent(c.colour_filter.channels, c.shape, c.colour_filter.period) for c in captures]


def _pair_dataset(
    store: Store, pairs: Sequence[StoredPair], ids: Ids, chunks: int | None, pad: bool = False
) -> xr.Dataset:
    noisy = _noisy_frames(pairs)
    dataset = labelled_frames(noisy, "pair", ids, pad=pad)
    token = str(store), [(pair.entry.path, pair.entry.written, pair.noisy.group) for pair in pairs]
    frames = LazyFrames(_extents(noisy), "pair", chunks, token)
    references = [[pair_frame(store, pair, r) for r in pair.references] for pair in pairs]
    reads: dict[str, list[Read]] = {
        "noisy": [pair_frame(store, pair, pair.noisy).read for pair in pairs],
        "reference": [
            partial(_mean, each) if each else partial(_nothing, c.shape[0])
            for each, c in zip(references, noisy, strict=True)
        ],
        "ground_truth": [pair.ground_truth.of_shape(pair.noisy.shape).read for pair in pairs],
    }
    variables: dict[str, Any] = {name: frames.variable(name, each) for name, each in reads.items()}
    flags = [pair.flags.of_shape(pair.noisy.shape).read for pair in pairs]
    variables["flags"] = frames.variable("flags", flags, np.uint8, OUTSIDE)
    variables["valid"] = ("pair", *schema.PLANES), variables["flags"].data == 0
    figures = [summary_variables(pair.summary) for pair in pairs]
    for name, (dims, _) in figures[0].items():
        values = [figure[name][1] for figure in figures]
        variables[name] = (
            ("pair", *dims),
            by_channel(values, noisy) if dims else np.array(values, float),
        )
    return schema.described(dataset.assign(variables).assign_coords(_outcomes(pairs)))


def _outcomes(pairs: Sequence[StoredPair]) -> dict[str, Any]:
    return {
        "method": ("pair", text([pair.method for pair in pairs])),
        "settings": ("pair", text([settings_text(pair.parameters.settings) for pair in pairs])),
        "verdict": ("pair", text([pair.summary.verdict for pair in pairs])),
        "as_shot": ("pair", np.array([pair.is_as_shot for pair in pairs])),
    }


def _scalar_results(pair: StoredPair) -> dict[str, Any]:
    summary = pair.summary
    results = {
        name: value for name, (dims, value) in summary_variables(summary).items() if not dims
    }
    results["rotation"] = summary.rotation
    results["references"] = len(pair.references)
    results["valid_fraction"] = summary.fractions.get("valid", np.nan)
    for name in ("correlation", "autocorrelation", "variance", "excess"):
        results[f"residual_{name}"] = summary.residual.get(name, np.nan)
    return results


def _mean(frames: Sequence[Reader], box: Box) -> Array:
    return np.asarray(np.mean([frame.read(box) for frame in frames], axis=0, dtype=np.float32))


def _nothing(channels: int, box: Box) -> Array:
    """The reference of a saved truth that has none."""
    return np.full((channels, *box.shape), np.nan, np.float32)


def open_noise(store: Location, **filters: Any) -> xr.Dataset:
    """Open the noise calibrations of a store: variance = beta1 * intensity + beta2.

    Parameters
    ----------
    store : path or URL
        The store.
    **filters
        `camera` and `iso`, each one value or a list. A filter keeps every dimension.

    Returns
    -------
    xarray.Dataset
        `beta1`, `beta2` and their standard errors over (camera, iso, channel), with NaN where a
        camera lacks an ISO or a channel. `origin` says how each was found. `row_sigma`,
        `column_sigma`, `tail_lambda` and `quantisation_step` describe the read noise that `beta2`
        sums up, and `black_offset` is the true black less the stated. They are NaN where the
        frames could not show them. All these are in intensities, which `full_scale` turns into
        counts. `gain` is in counts an electron, and `read_noise` in electrons.
    """
    opened = Store.open(store)
    rows = [(noise, iso) for noise in read_noise(opened).values() for iso in noise.isos]
    if not rows:
        raise DndxError(f"{opened} has no calibration yet. Make it with `dndx calibrate`.")
    rows = select(rows, _noise_labels, filters, f"the calibrations in {opened}")
    cameras = list(dict.fromkeys(noise.camera for noise, _ in rows))
    isos = sorted({iso for _, iso in rows})
    channels = list(dict.fromkeys(name for noise, _ in rows for name in noise.channels))
    shape = len(cameras), len(isos), len(channels)
    values: dict[str, Array] = {}
    origin = np.full((len(cameras), len(isos)), "", object)
    for noise, iso in rows:
        at, row = (cameras.index(noise.camera), isos.index(iso)), list(noise.isos).index(iso)
        columns = [channels.index(name) for name in noise.channels]
        origin[at] = noise.origin[row]
        for name, array in noise_variables(noise).items():
            values.setdefault(name, np.full(shape, np.nan))[at][columns] = array[row]
    dims = ("camera", "iso", "channel")
    labels = {"camera": text(cameras), "iso": isos, "channel": text(channels)}
    coordinates = {name: (name, each, schema.attributes(name)) for name, each in labels.items()}
    return xr.Dataset(
        {
            name: (dims, da.from_array(array), schema.attributes(name))
            for name, array in values.items()
        },
        {**coordinates, "origin": (("camera", "iso"), origin, schema.attributes("origin"))},
    )


def _noise_labels(row: tuple[CameraNoise, int]) -> dict[str, Any]:
    noise, iso = row
    return {"camera": noise.camera, "iso": iso}
