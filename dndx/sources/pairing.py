"""Which frames make pairs, which repeat each other, and what a scene without a pair lacks.

Beyond its labels, pairing reads these optional `details` of a capture: `body` (the serial number),
`level` (the mean intensity), `thumbnail`, and from data sets `truth_of` (the name of the frame that
a given truth belongs to), `truth_withheld`, and `sequence` (a frame takes the nearest reference).
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from dndx.capture import Capture
from dndx.sources.inspection.thumbnails import thumbnail_correlation

CLEARLY_LESS = 0.76  # half a stop, with room for the rounding of marked shutter times
_SAME_SETTING = 0.01
SAME_LIGHT = 0.06  # 1/60 s at f/8 and 1/125 s at f/5.6 are one exposure, marked 2% apart
_NEARLY_BLACK = 0.02
_SURELY_LIT = 0.002

Light = Callable[[Capture], float]

_UNLIKE = 0.3


def light_meter(frames: Sequence[Capture]) -> Light:
    """The light that a frame gathered, from what all these frames state, up to a common factor."""
    if all(c.exposure_time for c in frames):
        stopped = all(c.f_number for c in frames)
        return lambda c: (c.exposure_time or 1) / ((c.f_number or 1) ** 2 if stopped else 1)
    if all(c.details.get("level", 0) > 0 for c in frames):
        return lambda c: float(c.details["level"]) / c.iso
    return lambda c: 1 / c.iso


def unexpectedly_dark(frames: Sequence[Capture]) -> list[Capture]:
    """Nearly black frames whose settings, judged by the others, should have given a picture."""
    timed = [c for c in frames if c.exposure_time and "level" in c.details and c.role != "truth"]
    light = light_meter(timed)

    def least_expected(frame: Capture) -> float:
        # Never scaled up: a small error in a dim frame's black level would be scaled with it.
        exposure = frame.iso * light(frame)
        return max(float(c.details["level"]) * min(1, exposure / (c.iso * light(c))) for c in timed)

    return [
        c
        for c in timed
        if c.details["level"] < _NEARLY_BLACK
        and least_expected(c) > max(_SURELY_LIT, 10 * c.details["level"])
    ]


def equal_groups(frames: Sequence[Capture]) -> list[tuple[Capture, ...]]:
    groups: list[list[Capture]] = []
    for capture in (c for c in frames if c.role != "truth"):
        home = next((g for g in groups if equal_settings(g[0], capture)), None)
        if home is None:
            groups.append([capture])
        else:
            home.append(capture)
    return [tuple(g) for g in groups]


def equal_settings(a: Capture, b: Capture) -> bool:
    light = light_meter([a, b])
    tolerance = _SAME_SETTING if a.exposure_time and b.exposure_time else SAME_LIGHT
    return (
        a.iso == b.iso
        and math.isclose(light(a), light(b), rel_tol=tolerance)
        and math.isclose(a.f_number or 0, b.f_number or 0, rel_tol=_SAME_SETTING)
    )


@dataclass(frozen=True)
class Pair:
    """A noisy frame, and the references of equal settings whose mean is its long exposure."""

    noisy: Capture
    references: tuple[Capture, ...]

    @property
    def truth_is_given(self) -> bool:
        """The reference is a data set's own ground truth, on the noisy frame's grid and scale."""
        return self.references[0].role == "truth"

    @property
    def nominal_gain(self) -> float:
        """Noisy intensity over reference intensity, as ISO, time and aperture predict it."""
        if self.truth_is_given:
            return 1.0
        noisy, reference = self.noisy, self.references[0]
        light = light_meter([noisy, reference])
        return noisy.iso * light(noisy) / (reference.iso * light(reference))


def find_pairs(frames: Sequence[Capture]) -> list[Pair]:
    shots = [c for c in frames if c.role in ("auto", "reference", "noisy")]
    truths = [c for c in frames if c.role == "truth"]
    light = light_meter(shots)
    references = _references(shots, light)
    pairs = []
    for frame in (c for c in shots if c.role != "reference"):
        if truth := _truth_of(frame, truths):
            pairs.append(Pair(frame, (truth,)))
        elif references and (
            frame.role == "noisy" or light(frame) <= CLEARLY_LESS * light(references[0])
        ):
            pairs.append(Pair(frame, _nearest(frame, references)))
    return pairs


def _nearest(frame: Capture, references: tuple[Capture, ...]) -> tuple[Capture, ...]:
    if not all("sequence" in c.details for c in (frame, *references)):
        return references
    place = frame.details["sequence"]
    return (min(references, key=lambda c: abs(c.details["sequence"] - place)),)


def _truth_of(frame: Capture, truths: Sequence[Capture]) -> Capture | None:
    own = [t for t in truths if t.details.get("truth_of") == frame.name]
    unclaimed = [t for t in truths if "truth_of" not in t.details]
    if len(unclaimed) > 1:
        unclaimed = [t for t in unclaimed if equal_settings(t, frame)]
    candidates = own or unclaimed
    return candidates[0] if len(candidates) == 1 else None


def _references(shots: Sequence[Capture], light: Light) -> tuple[Capture, ...]:
    named = [c for c in shots if c.role == "reference"]
    candidates = named or [c for c in shots if c.role == "auto"]
    if not candidates:
        return ()
    most = max(map(light, candidates))
    tied = [c for c in candidates if light(c) >= most * (1 - SAME_LIGHT)]
    best = min(tied, key=lambda c: (c.iso, -light(c)))
    return tuple(c for c in candidates if equal_settings(c, best))


def dark_frame_warning(frame: Capture) -> str:
    return (
        f"{frame.label} is nearly black although its settings should give a picture, so it is left "
        "out. If it was shot with the lens capped, give it the role dark."
    )


def scene_warnings(
    frames: Sequence[Capture], pairs: Sequence[Pair], *, shares_scene: bool
) -> list[str]:
    shots = [c for c in frames if c.role != "calibration" and not c.details.get("truth_withheld")]
    if not shots:
        return []
    scene = f"Scene {shots[0].scene} ({shots[0].camera})"
    if not pairs:
        apart = " Its other frames differ in camera, body, size or colour filter." * shares_scene
        return [f"{scene} has no pair: {_lack(shots)}.{apart}"]
    remarks = []
    if any(not p.truth_is_given for p in pairs) and not all(c.exposure_time for c in shots):
        remarks.append(
            f"{scene} lacks exposure times, so its frames are ranked by brightness over ISO. "
            "State exposure_time in a catalog to be sure."
        )
    noisy, reference = {p.noisy for p in pairs}, pairs[0].references[0]
    spare = (c for c in shots if c.role == "auto" and c not in noisy)
    if idle := [c.name for c in spare if not equal_settings(c, reference)]:
        remarks.append(
            f"{scene}: no pair for {', '.join(idle)}, with about as much light as the reference "
            f"{reference.name}, or more."
        )
    return remarks


def mismatch_warning(frames: Sequence[Capture]) -> list[str]:
    """Frames of one scene that show different pictures would be averaged, or taken for noise."""
    shown = [c for c in frames if c.details.get("thumbnail") and c.role != "calibration"]
    scores = {
        c: thumbnail_correlation(shown[0].details["thumbnail"], c.details["thumbnail"])
        for c in shown[1:]
    }
    others = [c.name for c, score in scores.items() if score is not None and score < _UNLIKE]
    if not others:
        return []
    return [
        f"Scene {shown[0].scene} ({shown[0].camera}) seems to hold several pictures: "
        f"{shown[0].name} is unlike {', '.join(others[:3])}. Give each its own folder, or give "
        "this folder as the source to have it grouped."
    ]


def _lack(shots: Sequence[Capture]) -> str:
    roles = {c.role for c in shots}
    if roles == {"noisy"}:
        return "all its frames are marked noisy; add a reference"
    if roles <= {"reference", "truth"}:
        return "it has only references; add a frame with a shorter exposure"
    if "truth" in roles:
        return "it is unclear which truth belongs to which frame; give each its own scene"
    if len(shots) == 1:
        return (
            f"{shots[0].name} (ISO {shots[0].iso}) is its only frame; it takes a long exposure at "
            "low ISO and a shorter one"
        )
    if len(equal_groups(shots)) == 1:
        return (
            f"its {len(shots)} frames have equal settings and only calibrate; a pair takes a "
            "longer or shorter exposure too"
        )
    return (
        "no frame gathered clearly less light than the reference; shorten the exposure as the ISO "
        "rises"
    )


@dataclass(frozen=True)
class Pairing:
    pairs: tuple[Pair, ...]
    repeats: tuple[tuple[Capture, ...], ...]  # two or more frames of one scene and equal settings
    darks: tuple[Capture, ...]
    warnings: tuple[str, ...]


def pair_up(captures: Iterable[Capture]) -> Pairing:
    """Pair the frames of each scene. The result does not depend on their order."""
    ordered = sorted(captures, key=lambda c: (c.camera, c.scene, c.iso, c.name, c.digest))
    pairs: list[Pair] = []
    repeats: list[tuple[Capture, ...]] = []
    warnings: list[str] = []
    for sensors in _scenes([c for c in ordered if c.role != "dark"]):
        for frames in sensors:
            strays = unexpectedly_dark(frames)
            warnings += [dark_frame_warning(c) for c in strays]
            lit = [c for c in frames if c not in strays]
            found = find_pairs(lit)
            pairs += found
            repeats += [g for g in equal_groups(lit) if len(g) > 1]
            warnings += mismatch_warning(lit)
            warnings += scene_warnings(lit, found, shares_scene=len(sensors) > 1)
    darks = tuple(c for c in ordered if c.role == "dark")
    return Pairing(tuple(pairs), tuple(repeats), darks, tuple(warnings))


def _scenes(captures: Sequence[Capture]) -> Iterator[list[list[Capture]]]:
    """For each scene, its frames split by the sensor and the mode that took them."""
    scenes: dict[str, list[Capture]] = defaultdict(list)
    for capture in captures:
        scenes[capture.scene].append(capture)
    for frames in scenes.values():
        sensors: dict[tuple[object, ...], list[Capture]] = defaultdict(list)
        for c in frames:
            # A frame without a serial number is doubted only where two bodies could have taken it.
            bodies = {o.details.get("body") for o in frames if o.camera == c.camera} - {None}
            body = c.details.get("body") if len(bodies) > 1 else None
            sensors[c.camera, body, c.shape, c.cfa].append(c)
        yield list(sensors.values())
