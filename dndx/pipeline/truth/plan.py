"""Which pairs a store should hold, and from what. This reads only records, and takes no lock."""

from collections.abc import Iterator

import numpy as np

from dndx import revisions
from dndx.calibration.frames import unshared_variance
from dndx.calibration.records import DarkPatternRecord, DefectMap
from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.pipeline.calibrate.inputs import choose_darks, pattern_slot
from dndx.pipeline.truth.options import DEFAULTS, TruthOptions, pairing_for
from dndx.records.fields import from_json
from dndx.sources.pairing import Pair
from dndx.store.captures import read_captures
from dndx.store.masks import mask_entries
from dndx.store.noise import read_noise
from dndx.store.pairs import StoredPair
from dndx.store.results import fingerprint
from dndx.store.store import Store
from dndx.truth.records import PairParameters

# Every new frame moves a pooled calibration a little. So a pair is kept while σ has moved by less
# than this share, and the black level by less than this share of the read noise.
_NOISE_TOLERANCE, _BLACK_TOLERANCE = 0.02, 0.2


class TruthPlan:
    """The pairs that the store's captures make, by their slots, and the inputs of each."""

    def __init__(self, store: Store, options: TruthOptions) -> None:
        self.options = options.filled_from(DEFAULTS)
        self.captures, self.noise = read_captures(store), read_noise(store)
        self.pairing, self.masks = pairing_for(self.captures, self.options), mask_entries(store)
        self.pairs = {pair.noisy.slot: pair for pair in self.pairing.pairs}
        frames = [frame for pair in self.pairing.pairs for frame in _shot_frames(pair)]
        self.darks = choose_darks(self.captures, frames if self.options.subtract_darks else [])
        self.patterns = store.entries("darks")

    def parameters(self, pair: Pair) -> PairParameters:
        """Raises if the store lacks the pair's calibration or its dark patterns."""
        noisy, frames = pair.noisy, _shot_frames(pair)
        camera, darks = self.noise.get(noisy.camera), self._darks(pair)
        if camera is None or any(frame.iso not in camera.isos for frame in frames):
            raise DndxError(
                "its camera and ISO have no calibration. Put that right, and run this again."
            )
        if darks is None:
            raise DndxError(
                "its dark frames could not be read. Put that right, or give --no-subtract-darks."
            )
        subtracted = [
            (from_json(DarkPatternRecord, self.patterns[pattern_slot(source)].record).dark, weight)
            for source, weight in self.darks.get(noisy, [])
        ]
        noise, *reference_noises = (camera.of(frame) for frame in frames)
        black = np.zeros(len(noise))
        if not pair.truth_is_given:  # a given truth is on the frame's own scale, whatever its black
            black += camera.details.black_offsets.get(noisy.digest, 0)
            black -= sum(weight * dark.offset for dark, weight in subtracted)
        if not camera.details.camera_file:
            noise[:, 1] += unshared_variance(
                noisy,
                None if pair.truth_is_given else pair.references[0],
                pair.nominal_gain,
                measured=camera.findings_at(noisy.iso).darks,
                subtracted=[dark for dark, _ in subtracted],
            )
        maps = (m for m in camera.details.defects if (m.shape, m.cfa) == (noisy.shape, noisy.cfa))
        marks = [frame.details.bad_pixels for frame in frames]
        return PairParameters(
            method=self._method(pair),
            revision=revisions.TRUTH,
            mask=self._mask(pair),
            noise=noise,
            reference_noises=reference_noises,
            black_offset=black,
            darks=darks,
            defects=next(maps, None),
            bad_pixels=fingerprint(marks) if any(marks) else None,
        )

    def changes(self, stored: StoredPair) -> list[str]:
        """Why the pair must be made again, in words. Nothing, if it can be kept."""
        return [*self._changes_of_method(stored), *self.changes_of_inputs(stored)]

    def changes_of_inputs(self, stored: StoredPair) -> Iterator[str]:
        """Those of the `changes` after which the stored truth is not fit for use."""
        pair, used = self.pairs.get(stored.entry.slot), stored.parameters
        if pair is None:
            yield "its frames no longer make a pair"
            return
        if [c.group for c in stored.references] != [c.group for c in pair.references]:
            yield "the references changed"
        elif used.darks != self._darks(pair):
            yield "the dark frames to subtract changed"
        else:
            yield from self._changes_of_calibration(pair, used)
        if used.mask != self._mask(pair):
            yield "the mask changed"

    def _changes_of_method(self, stored: StoredPair) -> Iterator[str]:
        pair = self.pairs.get(stored.entry.slot)
        if pair and stored.method != self._method(pair):
            yield f"the method is now {self._method(pair)}"
        elif stored.parameters.revision != revisions.TRUTH:
            yield "this version of dndx has a newer method"

    def _changes_of_calibration(self, pair: Pair, used: PairParameters) -> Iterator[str]:
        try:
            wanted = self.parameters(pair)
        except DndxError:  # there is no calibration that could contradict the pair
            return
        if used.noise.size and _calibration_moved(used, wanted):
            yield "the calibration changed"
        if used.bad_pixels != wanted.bad_pixels or not _same_defects(used.defects, wanted.defects):
            yield "the known defects changed"

    def _method(self, pair: Pair) -> str:
        return "given" if pair.truth_is_given else str(self.options.method)

    def _mask(self, pair: Pair) -> str | None:
        mask = self.masks.get(pair.noisy.digest)
        return mask.key if mask else None

    def _darks(self, pair: Pair) -> dict[str, list[tuple[str, float]]] | None:
        """As the parameters have them; None if the store lacks one of the patterns."""
        darks: dict[str, list[tuple[str, float]]] = {}
        for frame in _shot_frames(pair):
            for source, weight in self.darks.get(frame, []):
                if (pattern := self.patterns.get(pattern_slot(source))) is None:
                    return None
                darks.setdefault(frame.group, []).append((pattern.path, weight))
        return darks


def _shot_frames(pair: Pair) -> tuple[Capture, ...]:
    """The noisy frame and its references. A data set's own truth is taken to have no flaws."""
    return (pair.noisy,) if pair.truth_is_given else (pair.noisy, *pair.references)


def _calibration_moved(used: PairParameters, wanted: PairParameters) -> bool:
    before, now = ([each.noise, *each.reference_noises] for each in (used, wanted))
    _, read_variance = wanted.noise.T
    black = np.abs(wanted.black_offset - used.black_offset)
    if any(black > _BLACK_TOLERANCE * np.sqrt(read_variance)):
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
