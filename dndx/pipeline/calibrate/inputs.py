"""Which frames calibration reads, and whose dark patterns come off which. This reads no pixels."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from dndx import revisions
from dndx.calibration.frames import Setting, nearest_darks
from dndx.calibration.records import CameraNoise
from dndx.calibration.subtraction import has_dark_current
from dndx.capture import Capture
from dndx.pipeline.calibrate.couples import calibration_couples
from dndx.sources.pairing import pair_up
from dndx.store.captures import pixel_key
from dndx.store.results import fingerprint


class Body(NamedTuple):
    """Frames with the same have their defects and their dark pattern in the same places."""

    camera: str
    shape: tuple[int, int, int]
    cfa: str


@dataclass(frozen=True)
class CalibrationInput:
    """Frames that are read together. Of two, the reference comes first."""

    frames: tuple[Capture, ...]
    setting: Setting
    references: frozenset[Capture] = field(default=frozenset(), compare=False)  # of any pair
    # For each frame, the dark frames of its body and ISO, if there are any.
    darks: tuple["CalibrationInput | None", ...] = field(default=(), compare=False)

    @cached_property
    def slot(self) -> str:
        return measurement_slot(*self.frames)

    @cached_property
    def key(self) -> str:
        darks = [dark.slot for dark in self.darks if dark]
        return fingerprint(
            revisions.MEASUREMENTS, self.slot, [c.iso for c in self.frames], self.setting, darks
        )

    @property
    def label(self) -> str:
        return self.frames[-1].label

    @property
    def is_dark(self) -> bool:
        return self.setting == "dark frames"


_Weighted = Sequence[tuple[CalibrationInput, float]]


@dataclass(frozen=True)
class FrameDarks:
    """The sets of dark frames for one frame: its pattern is `short` + factor·(`long` − `bias`)."""

    short: _Weighted = ()
    long: CalibrationInput | None = None
    bias: _Weighted = ()  # short ones at the long ones' ISO

    @property
    def fitted(self) -> CalibrationInput | None:
        """The set whose pattern is looked for in the frame's own pixels."""
        if self.long or len(self.short) != 1:
            return self.long
        ((source, _),) = self.short
        return source if len(source.frames) == 1 else None

    @property
    def patterns(self) -> dict[str, CalibrationInput]:
        """By their slots. A lone frame has a second, which keeps its single pixels."""
        sources = [source for source, _ in (*self.short, *self.bias)]
        slots = {pattern_slot(source): source for source in (*sources, self.long) if source}
        if self.fitted and len(self.fitted.frames) == 1:
            slots[fingerprint(pattern_slot(self.fitted), "pixels")] = self.fitted
        return slots


@dataclass(frozen=True)
class ChosenDarks:
    """For the frames of a store's pairs."""

    sets: Mapping[Capture, FrameDarks]  # only of cameras that have dark frames
    noisy: set[Capture]
    # Of each frame on its `fitted` set, by the frame's group. `make_patterns` finds them.
    slopes: dict[str, tuple[float, float]] = field(default_factory=dict)

    def of(self, frame: Capture) -> FrameDarks:
        return self.sets.get(frame, FrameDarks())


def measurement_slot(*frames: Capture) -> str:
    """Where the measurement of a reference and a noisy frame is; its record has their `motion`."""
    return fingerprint([pixel_key(capture) for capture in frames])


def calibration_inputs(captures: Sequence[Capture]) -> list[CalibrationInput]:
    """Pairs, repeats and darks; single frames if their ISO has no pair or their role says so."""
    pairing = pair_up(captures)
    references = frozenset(c for pair in pairing.pairs for c in pair.references)
    couples: list[tuple[tuple[Capture, ...], Setting]] = [
        ((pair.references[0], pair.noisy), "given truths" if pair.truth_is_given else "pairs")
        for pair in pairing.pairs
    ]
    couples += [(couple, "equal pairs") for couple in calibration_couples(captures)]
    for repeats in pairing.repeats:
        group = tuple(c for c in repeats if c.role != "calibration")
        # Any reference may turn out to be a mean of many frames, so each is measured.
        odd = [group[-2:]] if len(group) > 2 and len(group) % 2 and group[-1] in references else []
        equal = [*zip(group[::2], group[1::2], strict=False), *odd]
        couples += [(couple, "equal pairs") for couple in equal]
    inputs: dict[frozenset[str], CalibrationInput] = {}
    for frames, setting in couples:
        # A copy of a frame has the same noise, and their difference none.
        if frames[0].digest != frames[1].digest:
            source = CalibrationInput(frames, setting, references.intersection(frames))
            inputs.setdefault(frozenset(map(pixel_key, frames)), source)
    paired = [c for source in inputs.values() for c in source.frames if c.role != "truth"]
    seen, settings = {c.digest for c in paired}, {(c.camera, c.iso, c.shape) for c in paired}
    seen |= {c.digest for c in pairing.strays}
    for c in captures:
        is_needed = c.role == "calibration" or (c.camera, c.iso, c.shape) not in settings
        if is_needed and c.role not in ("dark", "truth") and c.digest not in seen:
            inputs[frozenset([pixel_key(c)])] = CalibrationInput((c,), "single frames")
    darks = dark_inputs(captures)
    pictures = [
        replace(i, darks=tuple(_darks_of(c, darks) for c in i.frames)) for i in inputs.values()
    ]
    # Files that are in the store twice share a slot, which only one may write.
    return list({source.slot: source for source in [*pictures, *darks]}.values())


def _darks_of(capture: Capture, darks: Sequence[CalibrationInput]) -> CalibrationInput | None:
    own = {
        d.frames[-1]: d
        for d in darks
        if (d.frames[-1].iso, body(d.frames[-1])) == (capture.iso, body(capture))
    }
    return nearest_darks(capture, own)[0][0] if own and capture.role != "truth" else None


def body(capture: Capture) -> Body:
    return Body(capture.camera, capture.shape, capture.cfa)


def dark_inputs(captures: Sequence[Capture]) -> list[CalibrationInput]:
    """The dark frames, in sets of equal settings."""
    darks: dict[tuple[object, ...], dict[str, Capture]] = defaultdict(dict)
    for c in sorted(captures, key=lambda c: (c.scene, c.name, c.digest)):
        if c.role == "dark":
            mode = c.shape, c.cfa, c.details.shutter_type, c.details.bit_depth
            darks[c.camera, c.iso, c.exposure_time, mode][c.digest] = c
    return [CalibrationInput(tuple(frames.values()), "dark frames") for frames in darks.values()]


def choose_darks(
    captures: Sequence[Capture], frames: Iterable[Capture]
) -> dict[Capture, FrameDarks]:
    """For each of `frames` whose camera has dark frames among `captures`.

    Between two ISOs the pattern of short ones is linear in ISO, pixel by pixel, as in PMN (Feng et
    al. 2022), and beyond the outermost it is unknown. Dark current is the same at every ISO.
    """
    darks = {source.frames[-1]: source for source in dark_inputs(captures)}

    def short_ones(frame: Capture) -> _Weighted:
        own = {
            c: source
            for c, source in darks.items()
            if body(c) == body(frame) and not has_dark_current(c.exposure_time)
        }
        is_covered = any(c.iso <= frame.iso for c in own) and any(c.iso >= frame.iso for c in own)
        return nearest_darks(frame, own) if is_covered else []

    def choose(frame: Capture) -> FrameDarks:
        short = short_ones(frame)
        long = [c for c in darks if body(c) == body(frame) and has_dark_current(c.exposure_time)]
        if not long or (short and not has_dark_current(frame.exposure_time)):
            return FrameDarks(short)
        iso = min((c.iso for c in long), key=lambda iso: abs(math.log(iso / frame.iso)))
        ((source, _),) = nearest_darks(frame, {c: darks[c] for c in long if c.iso == iso})
        return FrameDarks(short, source, short_ones(source.frames[-1]))

    cameras = {dark.camera for dark in darks}
    return {frame: choose(frame) for frame in frames if frame.camera in cameras}


def pattern_slot(source: CalibrationInput) -> str:
    """It is the pattern's key too: no pattern replaces another, which a pair may still need."""
    return fingerprint(revisions.DARK_PATTERNS, source.key)


def outdated_cameras(captures: Sequence[Capture], noise: Mapping[str, CameraNoise]) -> list[str]:
    """The calibrations that other captures or an older revision made. This reads only records."""
    return [
        camera
        for camera, found in noise.items()
        if found.details.captures != captures_key([c for c in captures if c.camera == camera])
    ]


def captures_key(captures: Sequence[Capture]) -> str:
    groups = sorted(capture.group for capture in captures)
    return fingerprint(revisions.MEASUREMENTS, revisions.CALIBRATION, groups)
