"""Which frames make pairs, which repeat each other, and what a scene without a pair lacks."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from dndx.capture import Capture, capture_order
from dndx.errors import counted
from dndx.records.printing import short_repr
from dndx.sources.exposure import (
    EXPOSURE,
    Light,
    equal_groups,
    equal_settings,
    mean_level,
    measured_light,
    nearly_equal_settings,
    stated_light,
)
from dndx.sources.inspection.thumbnails import THUMBNAILS, thumbnail_correlation

_BY_EXPOSURE = ("auto", "reference", "noisy")  # the roles that are paired by their light


@dataclass(frozen=True)
class StraySettings:
    """When a frame is taken not to show its scene, but a lens cap or another picture."""

    # Tuned, on pictures that were not recorded: the thumbnails of different scenes correlate by up
    # to 0.3, and those of one scene, moved by half a cell each way, by 0.4 or more.
    unlike: float = 0.35
    # Set by hand, on no recorded data:
    clear: float = 0.85  # a picture that correlates so well with another stands far above its noise
    same_level: float = 0.005  # the share within which two pictures rarely agree by chance
    nearly_black: float = 0.02  # the mean intensity below which the lens may have been capped,
    darker: float = 10  # if the settings should have given this many times as much,
    surely_lit: float = 0.002  # and at least this


STRAYS = StraySettings()


@dataclass(frozen=True)
class Pair:
    """A noisy frame, and the references from which its truth is made."""

    noisy: Capture
    references: tuple[Capture, ...]

    def __repr__(self) -> str:
        return f"<Pair {self.noisy.label}, with {counted(len(self.references), 'reference')}>"

    @property
    def truth_is_given(self) -> bool:
        """The reference is a data set's own ground truth, on the noisy frame's grid and scale."""
        return self.references[0].role == "truth"

    @property
    def nominal_gain(self) -> float:
        """That of the first reference."""
        return self.nominal_gain_of(self.references[0])

    def nominal_gain_of(self, reference: Capture) -> float:
        """Noisy intensity over reference intensity, as ISO, time and aperture predict it."""
        noisy = self.noisy
        if self.truth_is_given or (noisy.role == "burst" and equal_settings(noisy, reference)):
            return 1.0
        light = stated_light([noisy, reference])
        return noisy.iso * light(noisy) / (reference.iso * light(reference))


@dataclass(frozen=True)
class Pairing:
    """What becomes of the frames of a shoot."""

    pairs: tuple[Pair, ...]
    repeats: tuple[tuple[Capture, ...], ...]  # two or more frames of one scene and equal settings
    darks: tuple[Capture, ...]
    warnings: tuple[str, ...]
    strays: tuple[Capture, ...] = ()  # they do not show their scene, and nothing may use them

    __repr__ = short_repr


def pair_up(
    captures: Iterable[Capture], *, burst_frames: int | None = 1, bracket: bool = False
) -> Pairing:
    """Pair the frames of each scene. The result does not depend on their order.

    The first `burst_frames` of a burst each make a pair with all the others; None means all. In
    a `bracket`, every longer exposure is a reference.
    """
    ordered = sorted(captures, key=capture_order)
    pairs: list[Pair] = []
    repeats: list[tuple[Capture, ...]] = []
    warnings: list[str] = []
    strays: list[Capture] = []
    for sensors in _scenes([c for c in ordered if c.role != "dark"]):
        for frames in sensors:
            capped = _unexpectedly_dark(frames)
            pictures = _split_by_picture([c for c in frames if c not in capped])
            shoots, unlike = _without_strays(pictures)
            strays += capped + unlike
            warnings += _stray_warnings(capped, unlike, pictures)
            for shoot in shoots:
                found = _find_pairs(shoot, burst_frames)
                pairs += _with_longer_exposures(found, shoot) if bracket else found
                repeats += [g for g in equal_groups(shoot) if len(g) > 1]
                warnings += _scene_warnings(shoot, found, shares_scene=len(sensors) > 1)
    darks = tuple(c for c in ordered if c.role == "dark")
    return Pairing(tuple(pairs), tuple(repeats), darks, tuple(warnings), tuple(strays))


def _scenes(captures: Sequence[Capture]) -> Iterator[list[list[Capture]]]:
    """For each scene, its frames split by the sensor and the mode that took them."""
    scenes: dict[str, list[Capture]] = defaultdict(list)
    for capture in captures:
        scenes[capture.scene].append(capture)
    for frames in scenes.values():
        sensors: dict[tuple[object, ...], list[Capture]] = defaultdict(list)
        for c in frames:
            # A missing serial number matters only where two bodies could have taken the frame.
            bodies = {o.details.body for o in frames if o.camera == c.camera} - {None}
            body = c.details.body if len(bodies) > 1 else None
            sensors[c.camera, body, c.shape, c.cfa].append(c)
        yield list(sensors.values())


def _unexpectedly_dark(frames: Sequence[Capture]) -> list[Capture]:
    """Nearly black frames without the picture that their settings should have given."""
    known = (c for c in frames if c.exposure_time and c.details.level is not None)
    timed = [c for c in known if c.role != "truth"]
    light = stated_light(timed)

    def least_expected(frame: Capture) -> float:
        # Never scaled up: a small error in a dim frame's black level would be scaled with it.
        exposure = frame.iso * light(frame)
        return max(mean_level(c) * min(1, exposure / (c.iso * light(c))) for c in timed)

    def shows_the_scene(frame: Capture) -> bool:
        """As it does behind a dense filter. Capped frames share only their dark shading."""
        brighter = (c for c in timed if mean_level(c) > STRAYS.darker * mean_level(frame))
        return any((_correlation(frame, c) or 0) >= THUMBNAILS.alike for c in brighter)

    return [
        c
        for c in timed
        if mean_level(c) < STRAYS.nearly_black
        and least_expected(c) > max(STRAYS.surely_lit, STRAYS.darker * mean_level(c))
        and not shows_the_scene(c)
    ]


def _split_by_picture(frames: Sequence[Capture]) -> list[list[Capture]]:
    """The frames in groups that show one picture, the largest first, each in the order given.

    Frames that tell nothing, such as very dim ones, go with the first.
    """
    judged = [c for c in frames if c.role not in ("calibration", "truth")]
    groups: list[list[Capture]] = []
    for frame in (c for c in judged if c.details.thumbnail):
        joined = [g for g in groups if any(_show_one_picture(frame, c) for c in g)]
        groups = [g for g in groups if g not in joined] + [[frame, *(c for g in joined for c in g)]]
    if not groups:
        return [list(frames)]
    first, *others = sorted(groups, key=lambda g: (-len(g), min(map(frames.index, g))))
    others = [g for g in others if any(_correlation(a, b) is not None for a in g for b in first)]
    others += [[c] for c in judged if _lacks_the_picture(c, first)]
    apart = {c for group in others for c in group}
    return [[c for c in frames if c not in apart], *([c for c in frames if c in g] for g in others)]


def _show_one_picture(a: Capture, b: Capture) -> bool:
    """The thumbnails of a few stars are mostly noise, so in a burst an equal level suffices."""
    is_level = math.isclose(mean_level(a), mean_level(b), rel_tol=STRAYS.same_level)
    if a.role == b.role == "burst" and is_level:
        return True
    return (_correlation(a, b) or 0) >= STRAYS.unlike


def _lacks_the_picture(frame: Capture, group: Sequence[Capture]) -> bool:
    """A blank frame, where one of the same settings and so the same noise shows a clear picture.

    Stars and hot pixels can pass for noise in one frame and not in the next. So a frame of a burst
    is blank only if its brightness differs too.
    """
    if frame.details.thumbnail:
        return False
    levels = (mean_level(c) for c in group if c.role == frame.role == "burst")
    if any(math.isclose(mean_level(frame), v, rel_tol=EXPOSURE.same_light) for v in levels):
        return False
    return any(
        (_correlation(equal, other) or 0) > STRAYS.clear
        for equal in group
        if equal.exposure_time and equal_settings(equal, frame)
        for other in group
        if other is not equal
    )


def _correlation(a: Capture, b: Capture) -> float | None:
    first, second = a.details.thumbnail, b.details.thumbnail
    return thumbnail_correlation(first, second, may_move=True) if first and second else None


def _without_strays(pictures: list[list[Capture]]) -> tuple[list[list[Capture]], list[Capture]]:
    """The groups of frames that are paired among themselves, and the frames that are left out."""
    shoots = [picture for picture in pictures if _find_pairs(picture)]
    rest = [c for picture in pictures if picture not in shoots for c in picture]
    if not shoots:
        return [rest], []  # nothing says which picture is the scene
    # An odd noisy frame spoils no pair but its own, whose verdict judges better than a thumbnail.
    references = {c for pair in _find_pairs(shoots[0]) for c in pair.references}
    strays: list[Capture] = []
    for frame in rest:
        own = [pair for pair in _find_pairs([*shoots[0], frame]) if pair.noisy is frame]
        is_noisy = frame.role != "burst" and own and references >= set(own[0].references)
        if is_noisy or frame.role == "calibration":
            shoots[0].append(frame)
        else:
            strays.append(frame)
    return shoots, strays


def _find_pairs(frames: Sequence[Capture], burst_frames: int | None = 1) -> list[Pair]:
    shots = [c for c in frames if c.role in _BY_EXPOSURE]
    return _exposure_pairs(frames, measured_light(shots)) + _burst_pairs(frames, burst_frames)


def _with_longer_exposures(pairs: Sequence[Pair], frames: Sequence[Capture]) -> Iterator[Pair]:
    """After its own references, each pair gets the other frames with more light, the most first."""
    shots = [c for c in frames if c.role in _BY_EXPOSURE]
    light = measured_light(shots)
    ranked = sorted((c for c in shots if c.role != "noisy"), key=light, reverse=True)
    for pair in pairs:
        if pair.truth_is_given or pair.noisy.role == "burst":
            yield pair
            continue
        longer = [c for c in ranked if light(pair.noisy) <= EXPOSURE.clearly_less * light(c)]
        further = [c for c in longer if not equal_settings(c, pair.references[0])]
        yield Pair(pair.noisy, (*pair.references, *further))


def _burst_pairs(frames: Sequence[Capture], count: int | None) -> list[Pair]:
    """The first frames are the noisy ones, so that each keeps its mask when more are added."""
    return [
        Pair(noisy, tuple(c for c in burst if c is not noisy))
        for burst in _bursts([c for c in frames if c.role == "burst"])
        for noisy in burst[:count]
        if len(burst) > 1
    ]


def _bursts(frames: Sequence[Capture]) -> list[list[Capture]]:
    """Frames of equal settings, and those to which auto exposure moved on from them."""
    bursts: list[list[Capture]] = []
    for group in equal_groups(sorted(frames, key=_shooting_order)):
        near = (b for b in reversed(bursts) if any(nearly_equal_settings(c, group[0]) for c in b))
        if home := next(near, None):
            home += group
        else:
            bursts.append(list(group))
    return [sorted(burst, key=_shooting_order) for burst in bursts]


def _shooting_order(frame: Capture) -> tuple[str, str]:
    """By the clock, and within a second by name, where frame2 comes before frame10."""
    name = re.sub(r"\d+", lambda number: number[0].zfill(20), frame.name)
    return frame.details.taken_at or "", name


def _exposure_pairs(frames: Sequence[Capture], light: Light) -> list[Pair]:
    shots = [c for c in frames if c.role in _BY_EXPOSURE]
    truths = [c for c in frames if c.role == "truth"]
    references = _references(shots, light)
    pairs = []
    for frame in (c for c in shots if c.role != "reference"):
        if truth := _truth_of(frame, truths):
            pairs.append(Pair(frame, (truth,)))
        elif references and frame not in references:
            is_darker = light(frame) <= EXPOSURE.clearly_less * light(references[0])
            if is_darker or frame.role == "noisy":
                pairs.append(Pair(frame, _nearest(frame, references)))
    return pairs


def _references(shots: Sequence[Capture], light: Light) -> tuple[Capture, ...]:
    named = [c for c in shots if c.role == "reference"]
    candidates = named or [c for c in shots if c.role == "auto"]
    if not candidates:
        return ()
    most = max(map(light, candidates))
    tied = [c for c in candidates if light(c) >= most * (1 - EXPOSURE.same_light)]
    best = min(tied, key=lambda c: (c.iso, -light(c)))
    return tuple(c for c in candidates if equal_settings(c, best))


def _nearest(frame: Capture, references: tuple[Capture, ...]) -> tuple[Capture, ...]:
    place, places = frame.details.sequence, [c.details.sequence for c in references]
    if place is None or None in places:
        return references
    return (min(references, key=lambda c: abs((c.details.sequence or 0) - place)),)


def _truth_of(frame: Capture, truths: Sequence[Capture]) -> Capture | None:
    own = [t for t in truths if t.details.truth_of == frame.name]
    for_any = [t for t in truths if t.details.truth_of is None]
    if len(for_any) > 1:
        for_any = [t for t in for_any if equal_settings(t, frame)]
    candidates = own or for_any
    return candidates[0] if len(candidates) == 1 else None


def _stray_warnings(
    capped: Sequence[Capture], unlike: Sequence[Capture], pictures: Sequence[Sequence[Capture]]
) -> Iterator[str]:
    for frame in capped:
        yield (
            f"{frame.label} is nearly black although its settings should give a picture, so it is "
            "left out. If it was shot with the lens capped, give it the role dark."
        )
    for frame in unlike:
        yield (
            f"{frame.label} does not show the picture that the other frames of its scene show, so "
            f"it is left out. Move {frame.source or 'it'} to the scene that it belongs to."
        )
    kept = [shown for picture in pictures if (shown := [c for c in picture if c not in unlike])]
    if len(kept) > 1:
        first, others = kept[0][0], [c.name for picture in kept[1:] for c in picture]
        yield (
            f"Scene {first.scene} ({first.camera}) seems to hold several pictures: {first.name} is "
            f"unlike {', '.join(others[:3])}. Give each its own folder, or give this folder as the "
            "source to have it grouped."
        )


def _scene_warnings(
    frames: Sequence[Capture], pairs: Sequence[Pair], *, shares_scene: bool
) -> Iterator[str]:
    shots = [c for c in frames if c.role != "calibration" and not c.details.truth_withheld]
    if not shots:
        return
    scene = f"Scene {shots[0].scene} ({shots[0].camera})"
    if not pairs:
        apart = " Its other frames differ in camera, body, size or colour filter."
        yield f"{scene} has no pair: {_what_is_missing(shots)}.{apart if shares_scene else ''}"
        return
    used = {c for pair in pairs for c in (pair.noisy, *pair.references)}
    if lone := [c.name for c in shots if c.role == "burst" and c not in used]:
        yield f"{scene}: no pair for {', '.join(lone)}, as no other frame of a burst is like it."
    shots = [c for c in shots if c.role != "burst"]
    pairs = [pair for pair in pairs if pair.noisy.role != "burst"]
    if not pairs:
        if shots:
            yield f"{scene} has no pair beside its burst: {_what_is_missing(shots)}."
        return
    if any(not p.truth_is_given for p in pairs) and not all(c.exposure_time for c in shots):
        yield (
            f"{scene} lacks exposure times, so its frames are ranked by brightness over ISO. "
            "State exposure_time in a catalog to be sure."
        )
    elif pairs != _exposure_pairs(shots, stated_light([c for c in shots if c.role != "truth"])):
        yield (
            f"{scene}: the settings do not explain the frames' brightness, as with a "
            "neutral-density filter or a manual lens. They are ranked by brightness over ISO."
        )
    reference = pairs[0].references[0]
    spare = (c for c in shots if c.role == "auto" and c not in used)
    if idle := [c.name for c in spare if not equal_settings(c, reference)]:
        yield (
            f"{scene}: no pair for {', '.join(idle)}, with about as much light as the reference "
            f"{reference.name}, or more."
        )
    if stopped := [p.noisy.name for p in pairs if _changes_aperture(p)]:
        yield (
            f"{scene}: {', '.join(stopped)} and the reference differ in aperture, which changes "
            "blur and vignetting. Change only ISO and time."
        )


def _changes_aperture(pair: Pair) -> bool:
    ours, theirs = pair.noisy.f_number, pair.references[0].f_number
    if not (ours and theirs) or pair.truth_is_given:
        return False
    return not math.isclose(ours, theirs, rel_tol=EXPOSURE.same_light)


def _what_is_missing(shots: Sequence[Capture]) -> str:
    roles = {c.role for c in shots}
    if roles == {"noisy"}:
        return "all its frames are marked noisy; add a reference"
    if roles <= {"reference", "truth"}:
        return "it has only references; add a frame with a shorter exposure"
    if "truth" in roles:
        return "it is unclear which truth belongs to which frame; give each its own scene"
    if "burst" in roles:
        return "a burst takes two or more frames of equal settings, all with the role burst"
    if len(shots) == 1:
        return (
            f"{shots[0].name} (ISO {shots[0].iso}) is its only frame; it takes a long exposure at "
            "low ISO and a shorter one"
        )
    if len(equal_groups(shots)) == 1:
        return (
            f"its {len(shots)} frames have equal settings and only calibrate; to pair one with the "
            "others give --role burst, or add a longer or shorter exposure"
        )
    return (
        "no frame gathered clearly less light than the reference; shorten the exposure as the ISO "
        "rises"
    )
