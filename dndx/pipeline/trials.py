"""The tasks of a benchmark: one runs a denoiser on a crop, and one stores a pair's scores."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from dndx.evaluation.crops import Crop
from dndx.evaluation.protocol import DenoiserFault, Trial
from dndx.kernels.boxes import Box
from dndx.kernels.types import Array
from dndx.pipeline.crops import PairReader
from dndx.pipeline.parcels import Parcel
from dndx.pipeline.samples import sample
from dndx.store.pairs import StoredPair
from dndx.store.score_sheets import Row, Sheet, write_sheet
from dndx.store.store import Store

logger = logging.getLogger(__name__)


class Tried(NamedTuple):
    box: Box
    row: Row
    sample: tuple[Box, Array] | None = None
    split_colours: bool = False


def try_crop(
    parcel: Parcel | None, reader: PairReader, space: str, crop: Crop, is_shown: bool
) -> Tried:
    """Without a parcel, score the noisy input itself."""
    pixels = reader.pixels(crop.box)
    estimate, seconds, split_colours = pixels.input(space), 0.0, False
    if parcel is not None:
        with parcel.opened() as denoiser:
            trial = Trial(denoiser)
            sigma = crop.sigma_srgb if space == "srgb" else crop.sigma
            try:
                estimate = trial.run(space, estimate, reader.noise, sigma)
            except DenoiserFault as fault:
                logger.debug("The denoiser failed", exc_info=True)
                return Tried(crop.box, Row(fault=str(fault)))
        seconds, split_colours = trial.seconds, trial.split_colours
    shown = sample(reader, crop.box, pixels, space, estimate) if is_shown else None
    return Tried(crop.box, Row(pixels.score(space, estimate, crop), seconds), shown, split_colours)


class SheetWriter:
    """Adds rows to a sheet. A class, so that dask does not search its contents for tasks."""

    def __init__(self, store: Store, pair: StoredPair, sheet: Sheet) -> None:
        self._store, self._pair, self._sheet = store, pair, sheet

    def add(self, tried: Sequence[Tried]) -> list[Tried]:
        old = self._sheet
        box, picture = next((t.sample for t in tried if t.sample), None) or (
            old.sample_box,
            old.sample(),
        )
        sheet = replace(old, rows=old.rows | {t.box: t.row for t in tried}, sample_box=box)
        write_sheet(self._store, self._pair, sheet, picture)
        return [t._replace(sample=None) for t in tried]
