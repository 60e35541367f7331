"""A store's captures, pairs and noise as lazy, labelled datasets."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import DTypeLike

from dndx import schema
from dndx.capture import Capture
from dndx.errors import DndxError, UsageError
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box, chunk_shape
from dndx.store.captures import CaptureFrame, read_captures
from dndx.store.labels import filter_labels, labelled_frames, select, text
from dndx.store.noise import NOISE_VARIABLES, read_noise
from dndx.store.pairs import StoredPair, read_pairs, summary_variables
from dndx.store.store import Location, Store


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
    pairs = select(pairs, pair_labels, filters, f"the pairs in {opened}")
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


def pair_labels(pair: StoredPair) -> dict[str, Any]:
    """What a filter can ask of a pair."""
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
