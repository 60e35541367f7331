"""The capture protocol of Plötz and Roth (sections 3 and 5.3) as a list of shots."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from dndx.errors import UsageError, counted
from dndx.limits import check_limits
from dndx.sources.exposure import EXPOSURE
from dndx.sources.overrides import check_overrides
from dndx.sources.shutter import MARKS, marked_seconds, marking, true_seconds

logger = logging.getLogger(__name__)

CHART = "chart"
_HIGHEST_ISO = 6400  # of the ladder that is taken when none is given


@dataclass(frozen=True)
class Shot:
    role: Literal["reference", "noisy"]
    iso: int
    shutter: str  # as the camera marks it
    gain: float  # its brightness over the reference's, which shutter steps keep from being 1


@dataclass(frozen=True)
class Plan:
    scenes: dict[str, tuple[Shot, ...]]  # in the order of shooting

    def __repr__(self) -> str:
        shots = [shot for listed in self.scenes.values() for shot in listed]
        isos = ", ".join(map(str, sorted({shot.iso for shot in shots})))
        scenes = counted(len(self.scenes), "scene")
        return f"<Plan: {counted(len(shots), 'shot')} in {scenes}, at ISO {isos}>"


def plan(
    exposure: float | str,
    isos: Iterable[int | str] = (),
    *,
    base_iso: int | str = 100,
    scenes: str | Iterable[str] = "scene",
    references: int = 1,
    steps: str = "third",
    fastest: float | str = "1/8000",
    chart: bool = True,
) -> Plan:
    """List shots of equal brightness for a shoot: references at base ISO, and noisy frames.

    Parameters
    ----------
    exposure : float or str
        The time that is right at `base_iso`, in seconds: 0.25 or "1/4".
    isos : iterable of int
        Each scene gets one noisy frame at each. By default every stop up to 6400.
    base_iso : int
        The camera's lowest native ISO.
    scenes : str or iterable of str
        The names of the scenes.
    references : int
        Frames at base ISO in each scene.
    steps : {"third", "half", "full"}
        The steps of the shutter dial, in stops.
    fastest : float or str
        The shortest time of the shutter.
    chart : bool
        Add a scene "chart", with at least two references, which calibrates the noise.

    Returns
    -------
    Plan
        Its `scenes` hold the shots in order. `shoot` fires them with a camera.

    Examples
    --------
    >>> [(s.iso, s.shutter) for s in plan("1/4", [800, 6400]).scenes["scene"]]
    [(100, '1/4'), (800, '1/30'), (6400, '1/250')]
    >>> plan("1/4", [800, 6400])
    <Plan: 7 shots in 2 scenes, at ISO 100, 800, 6400>
    """
    if steps not in MARKS:
        raise UsageError(f"Shutter steps are {', '.join(MARKS)}, not {steps!r}.")
    check_limits(references=references)
    names = [scenes] if isinstance(scenes, str) else list(scenes)
    folders = [*names, CHART] if chart else names
    if "" in names or len(set(folders)) < len(folders):
        raise UsageError(f"Give each scene a name of its own; {CHART!r} is the chart's.")
    base = _iso(base_iso)
    stops = [base * 2**n for n in range(1, 20) if base * 2**n <= _HIGHEST_ISO or n == 1]
    reference = Shot("reference", base, _base_mark(_seconds(exposure), steps), 1.0)
    ladder = sorted({_iso(iso) for iso in isos}) or stops
    ladder = [iso for iso in ladder if iso != base] or ladder  # a ladder may start at the base
    noisy = [_matching(reference, iso, steps, _seconds(fastest)) for iso in ladder]
    counts = dict.fromkeys(names, references) | ({CHART: max(references, 2)} if chart else {})
    return Plan({name: (*[reference] * count, *noisy) for name, count in counts.items()})


def _iso(value: int | str) -> int:
    return int(check_overrides({"iso": value})["iso"])


def _seconds(value: float | str) -> float:
    return float(check_overrides({"exposure_time": value})["exposure_time"])


def _base_mark(seconds: float, steps: str) -> str:
    mark = min(MARKS[steps], key=lambda m: abs(math.log(marked_seconds(m) / seconds)))
    if not 2 / 3 < marked_seconds(mark) / seconds < 3 / 2:
        raise UsageError(
            f"Shutters run from {MARKS[steps][0]} s to {MARKS[steps][-1]} s, so {marking(seconds)}"
            " s cannot be set. Change the aperture or the light."
        )
    if not math.isclose(marked_seconds(mark), seconds, rel_tol=0.01):
        logger.warning("%s s is no shutter step; the nearest is %s s.", marking(seconds), mark)
    return mark


def _matching(reference: Shot, iso: int, steps: str, fastest: float) -> Shot:
    base_seconds = true_seconds(reference.shutter, steps)
    wanted = base_seconds * reference.iso / iso
    marks = [mark for mark in MARKS[steps] if marked_seconds(mark) >= 0.99 * fastest]
    mark = min(marks, key=lambda m: abs(math.log(true_seconds(m, steps) / wanted)), default=None)
    if mark is None or (mark == marks[-1] and true_seconds(mark, steps) > 1.2 * wanted):
        raise UsageError(
            f"ISO {iso} needs a time shorter than the fastest, {marking(fastest)} s. Lengthen the "
            f"base exposure {fastest / wanted:.1f} times with a smaller aperture or less light, "
            "or leave that ISO out."
        )
    if marked_seconds(mark) > EXPOSURE.clearly_less * marked_seconds(reference.shutter):
        raise UsageError(
            f"ISO {iso} is not clearly above the base ISO {reference.iso}, so it would make no "
            f"pair. Start the ladder at {2 * reference.iso}."
        )
    return Shot("noisy", iso, mark, true_seconds(mark, steps) / wanted)
