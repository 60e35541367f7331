"""Choose, measure and read the crops of stored pairs, and make small pictures of them."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, counted, first_few
from dndx.evaluation.conventions import DND, Convention
from dndx.evaluation.crops import MOST_INVALID, choose_boxes, in_planes, on_sensor, plane_shape
from dndx.evaluation.protocol import BASELINE
from dndx.evaluation.scoring import CropPixels, FramePixels
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.srgb import GAMMA, Colour, plane_reach
from dndx.kernels.types import Array
from dndx.limits import check_limits
from dndx.pipeline.scoring.score_dataset import exposure_ratio
from dndx.pipeline.scoring.stored_crops import CropSet, last_options, read_crops, write_crops
from dndx.pipeline.scoring.stored_scores import Sample, read_scores
from dndx.records.scoring import Crop, CropOptions
from dndx.store.arrays import StoredArray
from dndx.store.frames import pair_frame
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.results import fingerprint
from dndx.store.store import Store

logger = logging.getLogger(__name__)

_MOST_WARNINGS = 20  # of one kind; a data set may have thousands of pairs
_STRIP = 256  # plane rows of flags that are read at a time
_SAMPLE_SIDE = 192  # sensor pixels; several fit side by side on a page
# An amplified truth should be about as bright as its references. SID's cap leaves it darker.
_USUAL_BRIGHTNESS = (0.1, 2.0)


class PairReader:
    """What a task needs of a pair. Boxes are in sensor pixels.

    Where the convention amplifies, `pixels`, `render` and the noise are `gain` times the stored.
    """

    def __init__(self, store: Store, pair: StoredPair, convention: Convention = DND) -> None:
        self.convention = convention
        self.gain = exposure_ratio(pair, convention) if convention.amplify else 1.0
        beta_gain = np.array([self.gain, self.gain**2])
        noisy = self.capture = pair.noisy
        self.cfa, self.noise = noisy.colour_filter, pair.summary.noise * beta_gain
        self.colour = Colour.of(self.cfa, noisy.white_balance, noisy.colour_matrix)
        self.noisy = pair_frame(store, pair, noisy)
        self.truth, self.flags = pair.ground_truth, pair.flags
        self.counts = StoredArray(store.files, f"{noisy.group}/counts", noisy.label)
        self.error = pair.summary.error * beta_gain
        self.noise_error = pair.summary.noise_error * beta_gain

    def pixels(self, box: Box) -> CropPixels:
        planes = in_planes(box, self.cfa.period)
        noisy, truth = (self.gain * frame.read(planes) for frame in (self.noisy, self.truth))
        valid, render = self.flags.read(planes) == 0, partial(self.render, self.noisy, box)
        noises = self.noise, self.noise_error
        return CropPixels(
            noisy, truth, valid, self.colour, render, noises, self.convention, self.cfa
        )

    def whole_frame(self) -> FramePixels:
        return FramePixels(self.pixels, self.capture.shape, self.cfa, self.convention)

    def render(self, frame: Any, box: Box) -> Array:
        """A part of the sRGB picture of the whole frame: `noisy` or `truth`."""
        assert self.colour
        return render(frame, self.colour, box, self.gain)

    def input_key(self, box: Box) -> str:
        """Changes with all that makes counts into a denoiser's input: levels, darks and colours."""
        intensities = self.noisy.read(in_planes(box, self.cfa.period))
        colours = self.capture.cfa, self.capture.white_balance, self.capture.colour_matrix
        return fingerprint(hashlib.sha256(intensities.tobytes()).hexdigest(), colours)

    def any_flags(self) -> Array:
        """(y, x): the flags of all channels together."""
        whole = Box.whole(self.capture.shape)
        flags = np.empty(whole.shape, np.uint8)
        for (strip,) in whole.tiles(_STRIP, whole.right):
            flags[strip.within(whole)] = np.bitwise_or.reduce(self.flags.read(strip))
        return flags

    def choose(self, options: CropOptions) -> tuple[Crop, ...]:
        if self.convention.whole_frame:
            return self.measure()
        return self.measure(*self.boxes(options))

    def boxes(self, options: CropOptions) -> list[Box]:
        # By the pixels, so that the crops stay when the file is renamed or other pairs are added.
        rng = np.random.default_rng([options.seed, int(fingerprint(self.capture.digest), 16)])
        return choose_boxes(self.any_flags(), self.cfa.period, options, rng)

    def choose_among(self, boxes: Sequence[Box], options: CropOptions) -> tuple[Crop, ...]:
        """Those of another truth's crops on which enough of this one is valid; else its own."""
        valid = (self.flags.read(in_planes(box, self.cfa.period)) == 0 for box in boxes)
        shares = (planes.all(axis=0).mean() for planes in valid)
        usable = [
            box for box, share in zip(boxes, shares, strict=True) if share >= 1 - MOST_INVALID
        ]
        return self.measure(*usable) if usable else self.choose(options)

    def measure(self, *boxes: Box) -> tuple[Crop, ...]:
        """These crops; or the whole frame, if the convention scores that and any of it is valid."""
        if self.convention.whole_frame:
            frame = self.whole_frame().measure()
            return (frame,) if frame else ()
        return tuple(self.pixels(b).measure(b) for b in boxes)


def render(frame: Any, colour: Colour, box: Box, gain: float = 1.0) -> Array:
    """A part of the sRGB picture of a whole frame. The box is in sensor pixels."""
    period = colour.cfa.period
    outer = in_planes(box, period).grown(plane_reach(colour.cfa)).overlap(Box.whole(frame.shape))
    picture = colour.render(np.nan_to_num(gain * frame.read(outer)).clip(0, 1))
    return picture[box.within(on_sensor(outer, period))[1:]]


def crop_options(
    store: Store, count: int | None, size: int | None, seed: int | None, *, quietly: bool = False
) -> CropOptions:
    """What is not given stays as it was last, so that all denoisers meet on the same crops."""
    last, first = last_options(store), CropOptions()
    given = {"count": count, "size": size, "seed": seed}
    options = replace(last or first, **{n: v for n, v in given.items() if v is not None})
    check_limits(crops=count, crop_size=size, seed=seed)
    if last and options != last:
        logger.info("These are other crops than before. To return to those, give %s.", _flags(last))
    elif options != first and None in given.values() and last and not quietly:
        logger.info("Crops as chosen before for this store: %s", _flags(options))
    return options


def find_crops(
    store: Store, pairs: Sequence[StoredPair], options: CropOptions, convention: Convention = DND
) -> tuple[list[CropSet], list[CropSet], list[Failure]]:
    """The pairs' crops, those of them that the store does not hold yet, and what failed."""
    stored = read_crops(store, pairs, convention).items()
    sets = {slot: s for slot, s in stored if s.options == options or convention.whole_frame}
    mains = {} if convention.whole_frame else _main_truths(store, pairs)
    of_mains = read_crops(store, list(mains.values()), convention)
    boxes = {
        slot: [crop.box for crop in theirs.crops]
        for slot, main in mains.items()
        if (theirs := of_mains.get(main.entry.slot)) and theirs.options == options
    }
    for slot in boxes.keys() & sets.keys():  # the main truth's crops may have moved since
        if not {crop.box for crop in sets[slot].crops} <= set(boxes[slot]):
            del sets[slot]

    def graph(pair: StoredPair) -> Delayed:
        reader, slot = PairReader(store, pair, convention), pair.entry.slot
        if slot not in mains:
            return task("crops", PairReader.choose, reader, options)
        main = PairReader(store, mains[slot], convention)
        among = boxes.get(slot) or task("crops", PairReader.boxes, main, options)
        return task("crops", PairReader.choose_among, reader, among, options)

    missing = [pair for pair in pairs if pair.entry.slot not in sets]
    jobs = [Job(pair.label, partial(graph, pair)) for pair in missing]
    outcome = run_jobs("crops", jobs)
    new = [CropSet(missing[i], options, crops, convention) for i, crops in outcome.results.items()]
    sets |= {chosen.pair.entry.slot: chosen for chosen in new}
    found = [sets[pair.entry.slot] for pair in pairs if pair.entry.slot in sets]
    for check in (_shortfall, _wrong_ratio):
        warned = [(chosen.pair.label, text) for chosen in found if (text := check(chosen))]
        for label, text in warned[:_MOST_WARNINGS]:
            logger.warning("%s: %s", label, text)
        if len(warned) > _MOST_WARNINGS:
            logger.warning("The like holds for %d more pairs.", len(warned) - _MOST_WARNINGS)
    if poor := [s.pair.label for s in found if s.crops and s.pair.summary.verdict == "poor"]:
        logger.warning(
            "The ground truth is poor for %s, so scores there say little. `dndx info` tells why.",
            first_few(poor),
        )
    if not any(chosen.crops for chosen in found):
        cause = outcome.failures[0] if outcome.failures else "See their verdicts with `dndx info`."
        raise DndxError(f"No pair in {store} has room for a crop with valid ground truth. {cause}")
    return found, new, outcome.failures


def _main_truths(store: Store, pairs: Sequence[StoredPair]) -> dict[str, StoredPair]:
    """By the slots of the variants among `pairs`, which are scored on the main truth's crops."""
    variants = [pair for pair in pairs if pair.parameters.variant]
    mains = {pair.noisy.slot: pair for pair in read_pairs(store)} if variants else {}
    return {p.entry.slot: mains[p.noisy.slot] for p in variants if p.noisy.slot in mains}


def input_keys(readers: Sequence[PairReader], boxes: Sequence[Box]) -> list[str | None]:
    """Of each pair in its box; None where the frame cannot be read."""
    jobs = [
        Job(reader.capture.label, partial(task, "input_key", PairReader.input_key, reader, box))
        for reader, box in zip(readers, boxes, strict=True)
    ]
    return list(map(run_jobs("input_key", jobs).results.get, range(len(jobs))))


def keep_crops(store: Store, sets: Sequence[CropSet]) -> None:
    """Store them. A size that fits in no pair may be a slip, and does not become the default."""
    if not sets:
        return
    default, before = sets[0].options, last_options(store) or CropOptions()
    # Trying a variant on other crops must not take the main truth's scores out of view.
    is_aside = sets[0].pair.parameters.variant and read_crops(store, read_pairs(store))
    if sets[0].convention.whole_frame or is_aside:
        default = before
    elif default.size != before.size and not any(map(_has_its_size, sets)):
        logger.warning(
            "No pair has room for crops of %d pixels, so the store's default stays %d.",
            *(default.size, before.size),
        )
        default = replace(default, size=before.size)
    for chosen in sets:
        write_crops(store, chosen, default)
    store.tidy("crops")


def warn_of_missing_colour(readers: Sequence[PairReader]) -> None:
    for camera in dict.fromkeys(r.capture.camera for r in readers if r.colour is None):
        logger.warning(
            "%s has no colour data (white balance and colour matrix), so it gets raw only, and "
            "no sRGB.",
            camera,
        )


def _shortfall(chosen: CropSet) -> str:
    if not chosen.crops:
        return "no crop fits: the frame is too small, or too little of it is valid. It is left out."
    noisy = chosen.pair.noisy
    if in_planes(chosen.crops[0].box, noisy.colour_filter.period) == Box.whole(noisy.shape):
        return ""
    options = chosen.options
    count = counted(len(chosen.crops), "crop")
    size = "{} x {} pixels".format(*chosen.crops[0].box.shape)
    if not _has_its_size(chosen):
        return f"no crop of {options.size} pixels fits on valid truth; using {count} of {size}."
    if len(chosen.crops) < options.count:
        return f"only {count} of {size} will fit on valid truth, not {options.count}; using those."
    return ""


def _wrong_ratio(chosen: CropSet) -> str:
    ratio = exposure_ratio(chosen.pair, chosen.convention)
    brightness = ratio * float(np.mean(chosen.pair.summary.alpha1))
    if not chosen.convention.amplify or _USUAL_BRIGHTNESS[0] < brightness < _USUAL_BRIGHTNESS[1]:
        return ""
    return (
        f"amplified by its exposure ratio of {ratio:g}, it is {brightness:.2g} times as bright as "
        "its reference. Check the frames' ISO and exposure time, and whether a filter was used."
    )


def _has_its_size(chosen: CropSet) -> bool:
    period = chosen.pair.noisy.colour_filter.period
    wanted = plane_shape(chosen.options, period)
    return any(in_planes(crop.box, period).shape == wanted for crop in chosen.crops)


def _flags(options: CropOptions) -> str:
    return f"--crops {options.count} --crop-size {options.size} --seed {options.seed}"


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
        (name, space): shown[1]
        for (_, name, space), table in read_scores(store, [pair]).items()
        if name != BASELINE and table.record.sample_box == box and (shown := table.sample())
    }
    return Samples(box, noisy, sample(reader, crop, pixels, "raw", pixels.truth)[1], denoised)


def sample(
    reader: PairReader, crop: Box, pixels: CropPixels, space: str, estimate: Array
) -> Sample:
    """The part of a crop where the truth has most contrast, and the estimate's picture there."""
    if space == "srgb":
        picture = estimate
    elif reader.colour:
        picture = reader.colour.render(estimate.clip(0, 1))
    else:
        picture = np.dstack([reader.cfa.merge(estimate).clip(0, 1) ** (1 / GAMMA)] * 3)
    height, width = (min(side, _SAMPLE_SIDE) for side in crop.shape)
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
