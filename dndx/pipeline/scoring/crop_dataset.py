"""The benchmark's crops of all cameras as one lazy dataset."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dndx import schema
from dndx.errors import UsageError
from dndx.evaluation.conventions import Convention
from dndx.evaluation.crops import in_planes, on_sensor
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.pipeline.scoring.crops import PairReader, crop_options, find_crops
from dndx.pipeline.scoring.score_dataset import score_dataset
from dndx.pipeline.scoring.stored_crops import read_crops
from dndx.store.labels import by_channel, text
from dndx.store.lazy_frames import Extent, LazyFrames
from dndx.store.openers import pairs_with_ids
from dndx.store.store import Location, Store


def open_crops(store: Location, *, convention: str = "dnd", **filters: Any) -> xr.Dataset:
    """Open the crops that `benchmark` scores, of all cameras, without reading them yet.

    If none of the pairs has been scored, their crops are first chosen as `benchmark` would, which
    reads where their truth is valid.

    Parameters
    ----------
    store : path or URL
        A store with ground truth.
    convention : str
        As in `open_scores`, but not one that scores whole frames.
    **filters
        Those of `open_pairs`, each one value or a list.

    Returns
    -------
    xarray.Dataset
        `noisy`, `ground_truth` and `valid` over (crop, channel, y, x), clipped as they are scored,
        with the ids and labels of `open_scores`. Where a crop is smaller than others, or lacks one
        of their channels, it is NaN and not valid. `beta1` and `beta2` are its noise.
    """
    opened, rules = Store.open(store), Convention.of(convention)
    if rules.whole_frame:
        raise UsageError(f"The convention {convention} scores whole frames. Use `open_pairs`.")
    pairs, ids = pairs_with_ids(opened, filters)
    sets = [chosen for chosen in read_crops(opened, pairs, rules).values() if chosen.crops]
    if not sets:
        sets, *_ = find_crops(opened, pairs, crop_options(opened, None, None, None), rules)
    labelled = score_dataset(sets, {}, rules, ids, filters)
    labelled = labelled.drop_dims([dim for dim in labelled.dims if dim != "crop"])
    crops, extents = [], []
    for chosen in sets:
        reader = PairReader(opened, chosen.pair, rules)
        for crop in chosen.crops:
            crops.append((reader, box := in_planes(crop.box, reader.cfa.period)))
            extents.append(Extent(reader.cfa.channels, box.shape, reader.cfa.period))
    token = str(opened), rules.name, [s.pair.entry.path for s in sets], [box for _, box in crops]
    frames = LazyFrames(extents, "crop", -1, token)

    def variable(name: str, *padding: Any) -> xr.Variable:
        return frames.variable(name, [partial(_read, name, *crop) for crop in crops], *padding)

    dataset = labelled.assign_coords(
        channel=text(frames.channels), cfa=("crop", text([r.capture.cfa for r, _ in crops]))
    )
    dataset = dataset.assign({name: variable(name) for name in ("noisy", "ground_truth")})
    captures = [reader.capture for reader, _ in crops]
    for i, name in enumerate(("beta1", "beta2")):
        rows = [reader.noise[:, i] for reader, _ in crops]
        dataset[name] = ("crop", "channel"), by_channel(rows, captures)
    return schema.described(dataset.assign(valid=variable("valid", bool, False)))


def _read(name: str, reader: PairReader, crop: Box, part: Box) -> Array:
    pixels = reader.pixels(on_sensor(part.moved(crop.top, crop.left), reader.cfa.period))
    planes = {"noisy": pixels.input("raw"), "ground_truth": pixels.truth, "valid": pixels.valid}
    return np.asarray(planes[name])
