"""Choose, measure and read the crops of stored pairs, and keep samples of them to look at."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure
from dndx.evaluation.crops import Crop, CropOptions, choose_boxes, in_planes, on_sensor
from dndx.evaluation.protocol import BASELINE
from dndx.evaluation.scoring import CropPixels
from dndx.graphs.tasks import task
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box
from dndx.kernels.srgb import GAMMA, Colour, plane_reach
from dndx.store.arrays import StoredArray
from dndx.store.captures import CaptureFrame
from dndx.store.crops import CropSet, last_options, read_crops
from dndx.store.labels import select
from dndx.store.openers import pair_labels
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.results import fingerprint
from dndx.store.scores import read_scores
from dndx.store.store import Store

logger = logging.getLogger(__name__)

_SIDE = 192


class PairReader:
    """What a task needs of a pair. Boxes are in sensor pixels."""

    def __init__(self, store: Store, pair: StoredPair) -> None:
        noisy = self.capture = pair.noisy
        self.cfa, self.noise = noisy.colour_filter, pair.summary.noise
        self.colour = Colour.of(self.cfa, noisy.white_balance, noisy.colour_matrix)
        self.noisy, self.truth, self.flags = (
            CaptureFrame(store, noisy),
            pair.ground_truth,
            pair.flags,
        )
        self.counts = StoredArray(store.files, f"{noisy.group}/counts", noisy.label)
        self.error, self.noise_error = pair.summary.error, pair.summary.noise_error

    def pixels(self, box: Box) -> CropPixels:
        planes = in_planes(box, self.cfa.period)
        noisy, truth, flags = (array.read(planes) for array in (self.noisy, self.truth, self.flags))
        return CropPixels(
            noisy, truth, flags == 0, self.colour, partial(self.render, self.noisy, box)
        )

    def render(self, frame: Any, box: Box) -> Array:
        """A part of the sRGB picture of the whole frame: `noisy` or `truth`."""
        assert self.colour
        period = self.cfa.period
        outer = in_planes(box, period).grown(plane_reach(self.cfa))
        outer = outer.overlap(Box.whole(self.capture.shape))
        picture = self.colour.render(np.nan_to_num(frame.read(outer)).clip(0, 1))
        return picture[box.within(on_sensor(outer, period))[1:]]

    def choose(self, options: CropOptions) -> tuple[Crop, ...]:
        whole = Box.whole(self.capture.shape)
        flags = np.empty(whole.shape, np.uint8)
        for (strip,) in whole.tiles(256, whole.right):
            flags[strip.within(whole)] = np.bitwise_or.reduce(self.flags.read(strip))
        # By the pixels, so that the crops stay when the file is renamed or other pairs are added.
        rng = np.random.default_rng([options.seed, int(fingerprint(self.capture.digest), 16)])
        boxes = choose_boxes(flags, self.cfa.period, options, rng)
        return tuple(self.pixels(b).measure(b, self.noise, self.noise_error) for b in boxes)


def select_pairs(store: Store, filters: Mapping[str, Any]) -> list[StoredPair]:
    pairs = read_pairs(store)
    if not pairs:
        raise DndxError(f"{store} has no ground truth yet. Make it with `dndx ground-truth`.")
    return select(pairs, pair_labels, filters, f"the pairs in {store}")


def crop_options(
    store: Store, count: int | None, size: int | None, seed: int | None
) -> CropOptions:
    """What is not given stays as it was last, so that all denoisers meet on the same crops."""
    last = last_options(store)
    given = {"count": count, "size": size, "seed": seed}
    options = CropOptions(**{n: getattr(last, n) if v is None else v for n, v in given.items()})
    if any(v is None and getattr(last, n) != getattr(CropOptions(), n) for n, v in given.items()):
        logger.info(
            "Crops as chosen before for this store: --crops %d --crop-size %d --seed %d",
            *(options.count, options.size, options.seed),
        )
    return options


def find_crops(
    store: Store, pairs: Sequence[StoredPair], options: CropOptions
) -> tuple[list[CropSet], list[CropSet], list[Failure]]:
    """The pairs' crops, those of them that the store does not hold yet, and what failed."""
    sets = {slot: s for slot, s in read_crops(store, pairs).items() if s.options == options}
    missing = [pair for pair in pairs if pair.entry.slot not in sets]
    jobs = [
        Job(pair.label, partial(task, "crops", PairReader.choose, PairReader(store, pair), options))
        for pair in missing
    ]
    outcome = run_jobs("crops", jobs)
    new = [CropSet(missing[i], options, crops) for i, crops in outcome.results.items()]
    sets |= {chosen.pair.entry.slot: chosen for chosen in new}
    found = [sets[pair.entry.slot] for pair in pairs if pair.entry.slot in sets]
    for chosen in found:
        if shortfall := _shortfall(chosen):
            logger.warning("%s: %s", chosen.pair.label, shortfall)
    if poor := [s.pair.label for s in found if s.crops and s.pair.summary.verdict == "poor"]:
        logger.warning(
            "The ground truth is poor for %s, so scores there say little. `dndx info` tells why.",
            ", ".join(poor),
        )
    if not any(chosen.crops for chosen in found):
        cause = outcome.failures[0] if outcome.failures else "See their verdicts with `dndx info`."
        raise DndxError(f"No pair in {store} has room for a crop with valid ground truth. {cause}")
    return found, new, outcome.failures


def warn_of_missing_colour(readers: Sequence[PairReader]) -> None:
    for camera in dict.fromkeys(r.capture.camera for r in readers if r.colour is None):
        logger.warning(
            "%s has no colour data (white balance and colour matrix), so it gets raw only, and "
            "no sRGB.",
            camera,
        )


def _shortfall(chosen: CropSet) -> str:
    period, options = chosen.pair.noisy.colour_filter.period, chosen.options
    if not chosen.crops:
        return "no crop fits: the frame is too small, or too little of it is valid. It is left out."
    box = chosen.crops[0].box
    count = f"{len(chosen.crops)} crop{'s' * (len(chosen.crops) > 1)}"
    size = "{} x {} pixels".format(*box.shape)
    if in_planes(box, period).shape != options.plane_shape(period):
        return f"no crop of {options.size} pixels fits on valid truth; using {count} of {size}."
    if len(chosen.crops) < options.count:
        return f"only {count} of {size} will fit on valid truth, not {options.count}; using those."
    return ""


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
