"""The pairing of a whole shoot, a scene and a sensor at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from dndx.capture import Capture
from dndx.sources.pairing.light import equal_groups, find_strays
from dndx.sources.pairing.pairs import Pair, find_pairs
from dndx.sources.pairing.remarks import scene_remarks, strangers_warning, stray_warning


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
            strays = find_strays(frames)
            warnings += [stray_warning(c) for c in strays]
            lit = [c for c in frames if c not in strays]
            found = find_pairs(lit)
            pairs += found
            repeats += [g for g in equal_groups(lit) if len(g) > 1]
            warnings += strangers_warning(lit)
            warnings += scene_remarks(lit, found, shares_scene=len(sensors) > 1)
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
