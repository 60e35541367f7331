"""Choose, measure and read the crops of stored pairs."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure
from dndx.evaluation.conventions import DND, Convention
from dndx.evaluation.crops import Crop, CropOptions, choose_boxes, in_planes, on_sensor
from dndx.evaluation.scoring import CropPixels
from dndx.evaluation.whole_frames import FramePixels
from dndx.graphs.tasks import task
from dndx.kernels.geometry import Box
from dndx.kernels.srgb import Colour, plane_reach
from dndx.kernels.types import Array
from dndx.limits import check_limits
from dndx.pipeline.scoring.score_dataset import exposure_ratio
from dndx.pipeline.scoring.stored_crops import CropSet, last_options, read_crops, write_crops
from dndx.store.arrays import StoredArray
from dndx.store.frames import pair_frame
from dndx.store.pairs import StoredPair
from dndx.store.results import fingerprint
from dndx.store.store import Store

logger = logging.getLogger(__name__)

_MOST_WARNINGS = 20  # of one kind; a data set may have thousands of pairs
_STRIP = 256  # plane rows of flags that are read at a time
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
        self.noisy, self.truth, self.flags = (
            pair_frame(store, pair, noisy),
            pair.ground_truth,
            pair.flags,
        )
        self.counts = StoredArray(store.files, f"{noisy.group}/counts", noisy.label)
        self.error = pair.summary.error * beta_gain
        self.noise_error = pair.summary.noise_error * beta_gain

    def pixels(self, box: Box) -> CropPixels:
        planes = in_planes(box, self.cfa.period)
        noisy, truth = (self.gain * frame.read(planes) for frame in (self.noisy, self.truth))
        valid, render = self.flags.read(planes) == 0, partial(self.render, self.noisy, box)
        noises = self.noise, self.noise_error
        return CropPixels(noisy, truth, valid, self.colour, render, noises, self.convention)

    def whole_frame(self) -> FramePixels:
        return FramePixels(self.pixels, self.capture.shape, self.cfa, self.convention)

    def render(self, frame: Any, box: Box) -> Array:
        """A part of the sRGB picture of the whole frame: `noisy` or `truth`."""
        assert self.colour
        period = self.cfa.period
        outer = in_planes(box, period).grown(plane_reach(self.cfa))
        outer = outer.overlap(Box.whole(self.capture.shape))
        picture = self.colour.render(np.nan_to_num(self.gain * frame.read(outer)).clip(0, 1))
        return picture[box.within(on_sensor(outer, period))[1:]]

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
        # By the pixels, so that the crops stay when the file is renamed or other pairs are added.
        rng = np.random.default_rng([options.seed, int(fingerprint(self.capture.digest), 16)])
        return self.measure(*choose_boxes(self.any_flags(), self.cfa.period, options, rng))

    def measure(self, *boxes: Box) -> tuple[Crop, ...]:
        """These crops; or the whole frame, if the convention scores that and any of it is valid."""
        if self.convention.whole_frame:
            frame = self.whole_frame().measure()
            return (frame,) if frame else ()
        return tuple(self.pixels(b).measure(b) for b in boxes)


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
    missing = [pair for pair in pairs if pair.entry.slot not in sets]
    choose = partial(task, "crops", PairReader.choose)
    jobs = [
        Job(p.label, partial(choose, PairReader(store, p, convention), options)) for p in missing
    ]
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
            "The ground truth is poor for %s, so scores there say little. `dndx info` tells why, "
            "and --verdict good --verdict fair leaves them out.",
            ", ".join(poor),
        )
    if not any(chosen.crops for chosen in found):
        cause = outcome.failures[0] if outcome.failures else "See their verdicts with `dndx info`."
        raise DndxError(f"No pair in {store} has room for a crop with valid ground truth. {cause}")
    return found, new, outcome.failures


def keep_crops(store: Store, sets: Sequence[CropSet]) -> None:
    """Store them. A size that fits in no pair may be a slip, and does not become the default."""
    if not sets:
        return
    default, before = sets[0].options, last_options(store) or CropOptions()
    if sets[0].convention.whole_frame:
        default = before
    elif default.size != before.size and not any(map(_has_its_size, sets)):
        logger.warning(
            "No pair has room for crops of %d pixels, so the store's default stays %d.",
            *(default.size, before.size),
        )
        default = replace(default, size=before.size)
    for chosen in sets:
        write_crops(store, chosen, default)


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
    count = f"{len(chosen.crops)} crop{'s' * (len(chosen.crops) > 1)}"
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
    wanted = chosen.options.plane_shape(period)
    return any(in_planes(crop.box, period).shape == wanted for crop in chosen.crops)


def _flags(options: CropOptions) -> str:
    return f"--crops {options.count} --crop-size {options.size} --seed {options.seed}"
