"""Where in a store a frame goes, so that two different files never displace each other."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dndx.capture import Capture
from dndx.sources.entry import Entry
from dndx.sources.scenes import free_name


@dataclass(frozen=True)
class Place:
    """Names differ within a scene and camera, but the camera is known only after decoding."""

    slot: str
    name: str
    taken_by: frozenset[str]  # the cameras that have this name in the scene already
    spare_name: str

    def name_for(self, camera: str) -> str:
        return self.spare_name if camera in self.taken_by else self.name


def find_places(
    entries: Mapping[int, Entry], previous: Mapping[int, Capture], stored: Sequence[Capture]
) -> dict[int, Place]:
    """`previous` holds the capture that an entry replaces, whose slot it takes."""
    slots = {capture.slot for capture in stored}
    replaced = {previous[index].slot for index in entries.keys() & previous.keys()}
    cameras: dict[str | None, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for capture in stored:
        if capture.slot not in replaced:
            cameras[capture.scene][capture.name].add(capture.camera)
    planned: dict[tuple[object, ...], set[str]] = defaultdict(set)
    places = {}
    # Those that replace a capture choose first, so that they keep its name.
    for index in sorted(entries, key=lambda i: (i not in previous, i)):
        entry, old = entries[index], previous.get(index)
        slot = old.slot if old else free_name(f"{entry.scene}/{entry.name}", slots)
        slots.add(slot)
        mine, others = planned[entry.scene, entry.stated.get("camera")], cameras[entry.scene]
        is_numbered = old and old.name.rpartition("~")[0] == entry.name
        name = free_name(old.name if old and is_numbered else entry.name, mine)
        spare = free_name(entry.name, mine | others.keys()) if name in others else name
        mine |= {name, spare}
        places[index] = Place(slot, name, frozenset(others.get(name, ())), spare)
    return places
