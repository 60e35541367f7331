"""Which frames with the role `calibration` are measured together.

A single flat field cannot tell the pixels' fixed gains from noise. Two can, at any exposures, and
nothing in their pictures says that they are one scene.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator

from dndx.capture import Capture
from dndx.sources.exposure import EXPOSURE, mean_level

_BLACK_ERROR = 1e-3  # intensity


def calibration_couples(captures: Iterable[Capture]) -> Iterator[tuple[Capture, Capture]]:
    """Those of one sensor, mode and ISO in twos, each with the brighter first."""
    groups: dict[tuple[object, ...], dict[str, Capture]] = defaultdict(dict)
    for c in sorted(captures, key=lambda c: (c.scene, c.name)):
        if c.role == "calibration":
            mode = c.shape, c.cfa, c.details.shutter_type, c.details.bit_depth
            groups[c.camera, c.details.body, c.iso, mode][c.digest] = c
    for group in groups.values():
        yield from _nearest_in_brightness(list(group.values()))


def _nearest_in_brightness(frames: list[Capture]) -> Iterator[tuple[Capture, Capture]]:
    """Repeats within a scene go first. An odd frame shares its partner."""

    def distance(couple: tuple[Capture, Capture]) -> float:
        a, b = couple
        apart = (mean_level(a) - mean_level(b)) / (abs(mean_level(a)) + _BLACK_ERROR)
        return apart if a.scene == b.scene else apart + EXPOSURE.same_light

    brightest_first = sorted(frames, key=mean_level, reverse=True)
    couples, left = sorted(itertools.combinations(brightest_first, 2), key=distance), set(frames)
    for couple in couples:
        if left.issuperset(couple):
            left.difference_update(couple)
            yield couple
    yield from itertools.islice((couple for couple in couples if left.intersection(couple)), 1)
