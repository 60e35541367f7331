"""Small pictures of a pair's first crop, which are stored with its scores for the report."""

from dataclasses import dataclass

import numpy as np

from dndx.evaluation.crops import in_planes
from dndx.evaluation.protocol import BASELINE
from dndx.evaluation.scoring import CropPixels
from dndx.kernels.geometry import Box
from dndx.kernels.srgb import GAMMA
from dndx.kernels.types import Array
from dndx.pipeline.scoring.crops import PairReader
from dndx.pipeline.scoring.stored_crops import read_crops
from dndx.pipeline.scoring.stored_scores import read_scores
from dndx.store.pairs import StoredPair
from dndx.store.store import Store

_SIDE = 192  # sensor pixels; several fit side by side on a page


@dataclass(frozen=True)
class Samples:
    """Pictures are uint8 (y, x, 3): sRGB, or the grey mosaic where there is no colour data."""

    box: Box  # sensor pixels
    noisy: Array
    truth: Array
    denoised: dict[tuple[str, str], Array]  # by denoiser and the space that it was applied on


def read_samples(store: Store, pair: StoredPair) -> Samples | None:
    """Of the pair's first crop; None if the pair has no crops. No denoiser runs."""
    chosen = read_crops(store, [pair]).get(pair.entry.slot)
    if not chosen or not chosen.crops:
        return None
    reader, crop = PairReader(store, pair), chosen.crops[0].box
    pixels = reader.pixels(crop)
    box, noisy = sample(reader, crop, pixels, "raw", pixels.noisy)
    denoised = {
        (name, space): picture
        for (_, name, space), table in read_scores(store, [pair]).items()
        if name != BASELINE and table.sample_box == box and (picture := table.sample()) is not None
    }
    return Samples(box, noisy, sample(reader, crop, pixels, "raw", pixels.truth)[1], denoised)


def sample(
    reader: PairReader, crop: Box, pixels: CropPixels, space: str, estimate: Array
) -> tuple[Box, Array]:
    """The part of a crop where the truth has most contrast, and the estimate's picture there."""
    if space == "srgb":
        picture = estimate
    elif reader.colour:
        picture = reader.colour.render(estimate.clip(0, 1))
    else:
        picture = np.dstack([reader.cfa.merge(estimate).clip(0, 1) ** (1 / GAMMA)] * 3)
    height, width = (min(side, _SIDE) for side in crop.shape)
    room = crop.shape[0] - height, crop.shape[1] - width
    windows = [
        Box(0, 0, height, width).moved(room[0] * i // 2, room[1] * j // 2)
        for i, j in np.ndindex(3, 3)
    ]
    tones = np.sqrt(pixels.truth.mean(axis=0))
    inside = max(
        windows,
        key=lambda w: tones[in_planes(w, reader.cfa.period).within(Box.whole(tones.shape))].std(),
    )
    shown = picture[inside.within(Box.whole(crop.shape))[1:]]
    return inside.moved(crop.top, crop.left), np.rint(255 * shown.clip(0, 1)).astype(np.uint8)
