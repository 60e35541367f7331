"""Which stored pairs are out of date. This reads only records, and takes no lock."""

from collections.abc import Sequence

from dndx.errors import DndxError
from dndx.pipeline.truth.parameters import calibration_parameters, changes, is_calibrated
from dndx.sources.pairing import pair_up
from dndx.store.captures import read_captures
from dndx.store.masks import mask_entries
from dndx.store.noise import read_noise
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.store import Store


def outdated_pairs(store: Store) -> dict[str, str]:
    """Why a stored pair is not what `make_ground_truth` would make now, by the pair's slot."""
    pairs = {pair.noisy.slot: pair for pair in pair_up(read_captures(store)).pairs}
    noise, masks = read_noise(store), mask_entries(store)
    patterns = {entry.path: entry for entry in store.entries("darks").values()}
    found = {}
    for stored in read_pairs(store):
        pair, used = pairs.get(stored.entry.slot), stored.entry.record["parameters"]
        if pair and is_calibrated(pair, noise) and "noise" in used:
            darks = {
                group: [(patterns[path], weight) for path, weight in each]
                for group, each in used.get("darks", {}).items()
            }
            mask = masks.get(pair.noisy.digest)
            wanted = used | calibration_parameters(pair, noise[pair.noisy.camera], darks)
            if reasons := list(changes(stored, pair, wanted | {"mask": mask and mask.key})):
                found[stored.entry.slot] = " and ".join(reasons)
    return found


def current_truth(store: Store, pairs: Sequence[StoredPair]) -> list[StoredPair]:
    """Return `pairs`, or refuse if the inputs of any have changed since its truth was made."""
    outdated = outdated_pairs(store)
    for pair in pairs:
        if reason := outdated.get(pair.entry.slot):
            raise DndxError(
                f"The ground truth of {pair.label} is out of date, because {reason}. Make it again "
                "with `dndx ground-truth STORE`."
            )
    return list(pairs)
