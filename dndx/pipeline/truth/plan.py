"""Which pairs a store should hold, and from what. This reads only records, and takes no lock."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dndx import revisions
from dndx.calibration.records import CameraNoise, DefectMap
from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.pipeline.calibrate.inputs import ChosenDarks, choose_darks
from dndx.pipeline.truth.darks import as_shot, less_darks
from dndx.pipeline.truth.findings import earlier_findings
from dndx.sources.pairing import Pair
from dndx.store.captures import read_captures
from dndx.store.masks import mask_entries
from dndx.store.noise import read_noise
from dndx.store.pairs import StoredPair, levels_key
from dndx.store.results import fingerprint
from dndx.store.store import Store
from dndx.store.truth_options import DEFAULTS, TruthOptions, pairing_for
from dndx.truth.records import PairParameters, SavedTruth

# Every new frame moves a pooled calibration a little. So a pair is kept while σ has moved by less
# than this share, and the black level by less than this share of the read noise.
_NOISE_TOLERANCE, _BLACK_TOLERANCE = 0.02, 0.2
_UNCALIBRATED = "its camera and ISO have no calibration. Put that right, and run this again."
OTHER_LEVELS = "its frame has other black or white levels than it was saved for"


class TruthPlan:
    """The pairs that the store's captures make, by their noisy frames' slots, and the inputs of
    each: for the main truth, or for the `variant` of this name."""

    def __init__(self, store: Store, options: TruthOptions, variant: str | None = None) -> None:
        self.options, self.variant = options.filled_from(DEFAULTS), variant
        self.captures, self.noise = read_captures(store), read_noise(store)
        self.pairing, self.masks = pairing_for(self.captures, self.options), mask_entries(store)
        self.pairs = {pair.noisy.slot: pair for pair in self.pairing.pairs}
        if variant:  # a data set's own truth is made by no method, and so has no variant
            self.pairs = {slot: p for slot, p in self.pairs.items() if not p.truth_is_given}
        frames = [frame for pair in self.pairing.pairs for frame in _shot_frames(pair)]
        sets = choose_darks(self.captures, frames if self.options.subtract_darks else [])
        self.darks = ChosenDarks(sets, {pair.noisy for pair in self.pairing.pairs})
        self.patterns = store.entries("darks")

    def parameters(self, pair: Pair, used: PairParameters | None = None) -> PairParameters:
        """Raises if the store lacks the pair's calibration or its dark patterns.

        What was fitted on its pixels is taken from `used`, if that is given.
        """
        noisy, frames = pair.noisy, _shot_frames(pair)
        camera = self.noise.get(noisy.camera)
        if camera is None or any(frame.iso not in camera.isos for frame in frames):
            raise DndxError(_UNCALIBRATED)
        if self._darks(pair) is None:
            raise DndxError(
                "its dark frames could not be read. Put that right, or give --no-subtract-darks."
            )
        noise, *reference_noises = (camera.of(frame) for frame in frames)
        parameters = PairParameters(
            method=self._method(pair),
            variant=self.variant,
            settings=self._settings(pair),
            revision=revisions.TRUTH,
            mask=self._mask(noisy),
            noise=noise,
            reference_noises=reference_noises,
            defects=_defects(camera, noisy),
            bad_pixels=_bad_pixels(noisy, *pair.references),
            findings=earlier_findings(pair, camera),
        )
        if not self.options.subtract_darks:
            return as_shot(parameters, pair, camera)
        darks = replace(self.darks, slopes=used.dark_fits) if used else self.darks
        return less_darks(parameters, pair, camera, darks, self.patterns)

    def saved_parameters(self, noisy: Capture, name: str, used: PairParameters) -> PairParameters:
        """Of a user's truth, whose noisy frame stays less what `used` takes off it."""
        camera, pair = self.noise.get(noisy.camera), self.pairs.get(noisy.slot)
        if camera is None or noisy.iso not in camera.isos:
            raise DndxError(_UNCALIBRATED)

        def own(by_group: Mapping[str, Any]) -> dict[str, Any]:
            return {group: value for group, value in by_group.items() if group == noisy.group}

        darks, black = own(used.darks), own(used.subtracted_black)
        parameters = PairParameters(
            method="given",
            variant=name,
            saved=SavedTruth(noisy.digest, levels_key(noisy)),
            revision=revisions.TRUTH,
            mask=self._mask(noisy),
            noise=camera.of(noisy),
            darks=darks,
            subtracted_black=black,
            dark_fits=own(used.dark_fits),
            defects=_defects(camera, noisy),
            bad_pixels=_bad_pixels(noisy),
        )
        if pair is None:
            return parameters
        # The noise that dndx's own truth of that frame has, with what is left of the fixed pattern.
        if (darks or black) and self._darks(pair) is not None:
            return replace(parameters, noise=self.parameters(pair, used).noise)
        return replace(parameters, noise=as_shot(parameters, pair, camera).noise)

    def changes(self, stored: StoredPair) -> list[str]:
        """Why the pair must be made again, in words. Nothing, if it can be kept."""
        return [*self._changes_of_method(stored), *self.changes_of_inputs(stored)]

    def changes_of_inputs(self, stored: StoredPair) -> Iterator[str]:
        """Those of the `changes` after which the stored truth is not fit for use."""
        pair, used = self.pairs.get(stored.noisy.slot), stored.parameters
        if used.saved:
            yield from self._changes_of_saved(stored, used.saved)
        elif pair is None:
            yield "its frames no longer make a pair"
            return
        elif [c.group for c in stored.references] != [c.group for c in pair.references]:
            yield "the references changed"
        elif used.revision == revisions.TRUTH and self._subtracts_otherwise(pair, used):
            yield "the dark frames to subtract changed"
        else:
            yield from _changes_of_calibration(used, partial(self.parameters, pair, used))
        if used.mask != self._mask(stored.noisy):
            yield "the mask changed"

    def _changes_of_saved(self, stored: StoredPair, saved: SavedTruth) -> Iterator[str]:
        used = stored.parameters
        if saved.levels != levels_key(stored.noisy):
            yield OTHER_LEVELS
        else:
            wanted = partial(self.saved_parameters, stored.noisy, stored.method, used)
            yield from _changes_of_calibration(used, wanted)

    def _changes_of_method(self, stored: StoredPair) -> Iterator[str]:
        used = stored.parameters
        pair = None if used.saved else self.pairs.get(stored.noisy.slot)
        if pair and used.method != self._method(pair):
            yield f"the method is now {self._method(pair)}"
        elif pair and used.settings != self._settings(pair):
            yield "the settings changed"
        elif stored.parameters.revision != revisions.TRUTH:
            yield "this version of dndx has a newer method"
        elif (
            pair
            and (camera := self.noise.get(pair.noisy.camera))
            and stored.parameters.findings != earlier_findings(pair, camera)
        ):
            yield "what is known of its frames changed"

    def _method(self, pair: Pair) -> str:
        return "given" if pair.truth_is_given else str(self.options.method)

    def _settings(self, pair: Pair) -> dict[str, Any]:
        return {} if pair.truth_is_given else dict(self.options.settings or {})

    def _mask(self, noisy: Capture) -> str | None:
        mask = self.masks.get(noisy.digest)
        return mask.key if mask else None

    def _darks(self, pair: Pair) -> dict[str, list[str]] | None:
        """The patterns' groups by the frames'; None if the store lacks one of them."""
        slots = {frame.group: self.darks.of(frame).patterns for frame in _shot_frames(pair)}
        if not all(self.patterns.keys() >= own.keys() for own in slots.values()):
            return None
        return {group: [self.patterns[s].path for s in own] for group, own in slots.items() if own}

    def _subtracts_otherwise(self, pair: Pair, used: PairParameters) -> bool:
        paths = {group: [path for path, _ in own] for group, own in used.darks.items()}
        is_as_shot = used.subtracted_black and not self.options.subtract_darks
        return bool(is_as_shot) or paths != self._darks(pair)


def _shot_frames(pair: Pair) -> tuple[Capture, ...]:
    """The noisy frame and its references. A data set's own truth is taken to have no flaws."""
    return (pair.noisy,) if pair.truth_is_given else (pair.noisy, *pair.references)


def _bad_pixels(*frames: Capture) -> str | None:
    """A fingerprint of those that the frames' files mark."""
    marks = [frame.details.bad_pixels for frame in frames]
    return fingerprint(marks) if any(marks) else None


def _defects(camera: CameraNoise, noisy: Capture) -> DefectMap | None:
    maps = (m for m in camera.details.defects if (m.shape, m.cfa) == (noisy.shape, noisy.cfa))
    return next(maps, None)


def _changes_of_calibration(
    used: PairParameters, now: Callable[[], PairParameters]
) -> Iterator[str]:
    try:
        wanted = now()
    except DndxError:  # there is no calibration that could contradict the pair
        return
    if used.noise.size and _calibration_moved(used, wanted):
        yield "the calibration changed"
    if used.bad_pixels != wanted.bad_pixels or not _same_defects(used.defects, wanted.defects):
        yield "the known defects changed"


def _calibration_moved(used: PairParameters, wanted: PairParameters) -> bool:
    before, now = ([each.noise, *each.reference_noises] for each in (used, wanted))
    _, read_variance = wanted.noise.T
    groups = used.subtracted_black.keys() | wanted.subtracted_black.keys()
    moves = [wanted.subtracted_black.get(g, 0) - used.subtracted_black.get(g, 0) for g in groups]
    moves += [wanted.black_offset - used.black_offset]
    # An older revision took less off, and its truth fits its frames as they are read.
    if used.revision == wanted.revision and any(
        np.any(np.abs(move) > _BLACK_TOLERANCE * np.sqrt(read_variance)) for move in moves
    ):
        return True
    if all(map(np.array_equal, before, now)):
        return False
    # Only now, since the kernels take as long to import as all else that `dndx info` does.
    from dndx.calibration.kernels.fit import relative_sigma_error

    phi = max(relative_sigma_error(a, b).mean() for a, b in zip(before, now, strict=False))
    return bool(phi >= _NOISE_TOLERANCE)


def _same_defects(used: DefectMap | None, wanted: DefectMap | None) -> bool:
    """The maps of earlier releases have no digest, but their groups name their inputs."""
    if used and wanted:
        return used.group == wanted.group or used.digest == wanted.digest != ""
    return used is wanted
