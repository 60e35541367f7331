"""When captures or pairs leave a store, all that was made from them goes too."""

import json
import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress

from dndx.capture import Capture
from dndx.records.fields import from_json
from dndx.schema import KINDS, Kind
from dndx.store.captures import read_captures
from dndx.store.results import Result
from dndx.store.store import Store
from dndx.store.truth_options import remember_options, remembered_options
from dndx.truth.records import PairRecord

logger = logging.getLogger(__name__)

Results = dict[Kind, list[Result]]


def remove_captures(store: Store, captures: Iterable[Capture] = ()) -> Results:
    """Remove these captures and those that newer ones replaced, with all that depends on them.

    The caller holds the store's lock.
    """
    going = dependents(store, captures=captures)
    remove_results(store, going)
    store.tidy("captures")
    for mask in going["masks"]:
        logger.warning("The mask of %s went with the frame that it was drawn on.", mask.label)
    for truth in going["variants"]:
        if truth.record["parameters"].get("saved"):
            logger.warning("The saved truth %s went with its noisy frame.", truth.label)
    return going


def remove_results(store: Store, results: Mapping[Kind, Sequence[Result]]) -> None:
    """What a result was made from goes after it, so that an interrupted call can be repeated."""
    if results.get("pairs"):  # in a store of an earlier release, only they show its options
        remember_options(store, remembered_options(store))
    for kind in reversed(KINDS):
        for result in results.get(kind, ()):
            store.remove(result)


def dependents(
    store: Store, *, captures: Iterable[Capture] = (), pair_slots: Collection[str] = ()
) -> Results:
    """These captures and truths, and the results that have nothing to stand on once they are gone.

    A result whose input is merely damaged stays, since that input can be made again.
    """
    held, slots = store.scan("captures"), {capture.slot for capture in captures}
    staying = [capture for capture in read_captures(store) if capture.slot not in slots]
    unreadable = {*held.unreadable, *held.erased}
    groups = {capture.group for capture in staying} | unreadable
    gone = [result.record for result in held.results if result.path not in groups]
    stored = {kind: list(store.scan(kind).current.values()) for kind in KINDS if kind != "captures"}

    # Masks, measurements and saved truths belong to the pixels, which may stay under another name.
    digests = {capture.digest for capture in staying}
    lost = [record for record in gone if record["digest"] not in digests]
    lost_digests = {record["digest"] for record in lost}
    lost_labels = {f"{record['scene']}/{record['name']}" for record in lost}
    cameras = {capture.camera for capture in staying}
    lost_cameras = {r["details"].get("sensor") or r["camera"] for r in gone} - cameras

    def is_kept(pair: Result) -> bool:
        frames = {pair.record["noisy"], *pair.record["references"]}
        saved = pair.record["parameters"].get("saved")
        has_frames = saved["digest"] not in lost_digests if saved else frames <= groups
        return has_frames and pair.slot not in pair_slots

    truths = [*stored["pairs"], *stored["variants"]]
    kept = {pair.slot: pair for pair in truths if is_kept(pair)}
    lost_pairs = {pair.slot for pair in truths} - kept.keys()
    frame_slots = {capture.slot for capture in staying}

    def is_lost(pair_slot: str) -> bool:
        has_frame = pair_slot in frame_slots or (unreadable and pair_slot not in slots)
        return pair_slot in lost_pairs or not (has_frame or pair_slot in kept)

    def is_of_old_truth(scores: Result) -> bool:
        pair = kept.get(scores.record["pair_slot"])
        return pair is not None and pair.key != scores.record["pair"]

    def is_of_lost_frames(survey: Result) -> bool:
        if survey.record["camera"] in lost_cameras:
            return True
        # The calibration shows its dark frames until it is made again.
        frames = () if survey.record.get("dark") else survey.record.get("inputs", ())
        return not lost_labels.isdisjoint(frames)

    def is_emptied(export: Result) -> bool:
        """While any image stays so does the list, which numbers a submission's files."""
        listed = {image["digest"] for image in export.record["images"]}
        return bool(listed & lost_digests) and not listed & digests

    darks = (from_json(PairRecord, pair.record).parameters.darks for pair in kept.values())
    subtracted = {path for each in darks for patterns in each.values() for path, _ in patterns}
    return {
        "captures": [r for r in held.current.values() if r.slot in slots],
        "surveys": [r for r in stored["surveys"] if is_of_lost_frames(r)],
        # A frame that was just ingested bears its model's name, and not yet its sensor's.
        "noise": [
            r
            for r in stored["noise"]
            if r.slot in lost_cameras and r.record["details"].get("model") not in cameras
        ],
        "darks": [r for r in stored["darks"] if r.path not in subtracted],
        "masks": [r for r in stored["masks"] if r.slot in lost_digests],
        "pairs": [r for r in stored["pairs"] if r.slot in lost_pairs],
        "variants": [r for r in stored["variants"] if r.slot in lost_pairs],
        # Crops of an earlier truth stay until the next are chosen, with the options that they keep.
        "crops": [r for r in stored["crops"] if is_lost(_pair_slot(r))],
        "scores": [
            r for r in stored["scores"] if is_lost(r.record["pair_slot"]) or is_of_old_truth(r)
        ],
        "exports": [r for r in stored["exports"] if is_emptied(r)],
    }


def _pair_slot(crops: Result) -> str:
    """Under another convention than the default, their slot is a JSON list of two."""
    with suppress(ValueError, TypeError):
        slot, _ = json.loads(crops.slot)
        return str(slot)
    return crops.slot
