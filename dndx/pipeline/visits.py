"""Which frames calibration reads, and which of them together."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from dndx.calibration.pooling import Setting
from dndx.capture import Capture
from dndx.sources.pairing import pair_up
from dndx.store.captures import pixel_key
from dndx.store.groups import fingerprint

_METHOD = 1  # raised when a survey of the same frames would come out differently


@dataclass(frozen=True)
class Visit:
    """Frames that are read together. Of two, the reference comes first."""

    frames: tuple[Capture, ...]
    setting: Setting

    @property
    def slot(self) -> str:
        return survey_slot(*self.frames)

    @property
    def key(self) -> str:
        labels = [(c.camera, c.iso) for c in self.frames]
        return fingerprint(_METHOD, self.slot, labels, self.setting)

    @property
    def label(self) -> str:
        return self.frames[-1].label


def survey_slot(*frames: Capture) -> str:
    """Where the survey of a reference and a noisy frame is; its record has their `motion`."""
    return fingerprint([pixel_key(capture) for capture in frames])


def plan_visits(captures: Sequence[Capture]) -> list[Visit]:
    """Pairs, repeats and darks; single frames if their ISO has no pair or their role says so."""
    pairing = pair_up(captures)
    visits = [
        Visit((pair.references[0], pair.noisy), "given truths" if pair.truth_is_given else "pairs")
        for pair in pairing.pairs
    ]
    for group in pairing.repeats:
        couples = zip(group[::2], group[1::2], strict=False)
        visits += [Visit(couple, "equal pairs") for couple in couples]
    # A copy of a frame has the same noise, and their difference none.
    visits = [visit for visit in visits if visit.frames[0].digest != visit.frames[1].digest]
    paired = [c for visit in visits for c in visit.frames if c.role != "truth"]
    seen, settings = {c.digest for c in paired}, {(c.camera, c.iso) for c in paired}
    for c in captures:
        is_needed = c.role == "calibration" or (c.camera, c.iso) not in settings
        if is_needed and c.role not in ("dark", "truth") and c.digest not in seen:
            visits.append(Visit((c,), "single frames"))
    darks: dict[tuple[object, ...], dict[str, Capture]] = defaultdict(dict)
    for c in pairing.darks:
        darks[c.camera, c.details.get("body"), c.iso, c.exposure_time, c.shape][c.digest] = c
    visits += [Visit(tuple(frames.values()), "dark frames") for frames in darks.values()]
    # Files that are in the store twice share a slot, which only one may write.
    return list({visit.slot: visit for visit in visits}.values())
