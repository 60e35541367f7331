"""The scene of each frame that is about to be stored."""

import logging
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from dndx.capture import Capture
from dndx.errors import Failure
from dndx.pipeline.ingest.diff import IngestDiff
from dndx.pipeline.ingest.reading import read_metadata, run_each
from dndx.sources.entry import SourceFrame
from dndx.sources.inspection.white_level import with_camera_white_levels
from dndx.sources.scenes import assign_scenes, free_name

logger = logging.getLogger(__name__)


def with_scenes(
    changes: IngestDiff, stored: Sequence[Capture], *, is_stated: bool
) -> tuple[dict[int, SourceFrame], dict[int, Failure]]:
    """The stale entries, each with a scene. `stored` are the captures that will stay.

    A scene that `is_stated` as an option is joined, whatever its frames show.
    """
    stale = changes.stale
    given = _given_scenes(changes, stored, is_stated=is_stated)
    loose = {index: entry for index, entry in stale.items() if entry.scene is None}
    seen, failed = run_each("group", read_metadata, loose)
    found = _found_scenes(changes, seen, stored, set(given.values()))
    placed = {index: replace(stale[index], scene=scene) for index, scene in given.items()}
    placed |= {i: replace(stale[i], scene=scene, is_grouped=True) for i, scene in found.items()}
    return dict(sorted(placed.items())), failed


def _found_scenes(
    changes: IngestDiff, seen: Mapping[int, Capture], stored: Sequence[Capture], taken: set[str]
) -> dict[int, str]:
    scenes, leaving = {}, set()
    for index in seen.keys() & changes.previous.keys():
        old = changes.previous[index]
        if changes.has_lost_its_scene(changes.stale[index], old):
            leaving.add(old.slot)
        else:
            scenes[index] = old.scene
    homeless = [index for index in seen if index not in scenes]
    taken = taken | {capture.scene for capture in stored if capture.slot not in leaving}
    grouped = [capture for capture in stored if capture.details.grouped]
    names = _assign([seen[index] for index in homeless], grouped, taken)
    return scenes | dict(zip(homeless, names, strict=True))


def _given_scenes(
    changes: IngestDiff, stored: Sequence[Capture], *, is_stated: bool
) -> dict[int, str]:
    """A scene of the source keeps its name, unless other photographs in the store have it."""
    by_name: dict[str, dict[int, SourceFrame]] = defaultdict(dict)
    for index, entry in changes.stale.items():
        if entry.scene:
            by_name[entry.scene][index] = entry
    listed = [*changes.kept, *changes.previous.values()]
    homes = {capture.given_scene: capture.scene for capture in listed}
    taken = {capture.scene for capture in stored} | by_name.keys()
    namesakes = defaultdict(list)
    for capture in stored:
        if capture.slot in changes.unmatched:
            namesakes[capture.given_scene].append(capture)
    for name, entries in by_name.items():
        if name in homes or not (others := namesakes[name]):
            continue
        is_reused = not {c.source for c in others}.isdisjoint(e.file.url for e in entries.values())
        if is_reused or not is_stated:
            homes[name] = _scene_beside(name, entries, others, taken)
            taken.add(homes[name])
    return {index: homes.get(name, name) for name, entries in by_name.items() for index in entries}


def _scene_beside(
    name: str, entries: Mapping[int, SourceFrame], others: Sequence[Capture], taken: Collection[str]
) -> str:
    """The scene among `others` that these frames continue, or else a new one."""
    frames = list(run_each("group", read_metadata, entries)[0].values())
    cameras = {frame.camera for frame in frames}
    rivals = {capture.scene for capture in others if capture.camera in cameras}
    if name not in rivals:  # only frames of one camera are paired
        return name
    if continued := rivals.intersection(_assign(frames, others, taken)):
        return max(continued)
    scene = free_name(name, taken)
    logger.warning(
        "The store has a scene %s of other photographs, so the new frames become the scene %s.",
        *(name, scene),
    )
    return scene


def _assign(
    frames: Sequence[Capture], settled: Sequence[Capture], taken: Collection[str]
) -> list[str]:
    """Frames are grouped by their brightness, which takes one white level for all of a camera."""
    levelled = with_camera_white_levels([*frames, *settled])
    return assign_scenes(levelled[: len(frames)], levelled[len(frames) :], taken)
