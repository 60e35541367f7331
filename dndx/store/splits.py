"""Which pairs are scored and which are trained on, where a source divides them into splits."""

import logging
from collections.abc import Collection, Sequence

from dndx.capture import Capture
from dndx.errors import DndxError, counted
from dndx.store.pairs import StoredPair

logger = logging.getLogger(__name__)

_SPELLINGS = {"testing": "test", "training": "train", "valid": "val", "validation": "val"}


def split_of(capture: Capture) -> str:
    """As a catalog states it or a data set has it; empty if neither does."""
    return str(capture.details.stated.get("split") or capture.details.split or "")


def is_test(capture: Capture) -> bool:
    return _kind(capture) == "test"


def for_scoring(
    pairs: Sequence[StoredPair], splits: Collection[str] = ("test",)
) -> list[StoredPair]:
    """Those of these splits and of sources without any; or all, if no pair is in these splits."""
    divided = {pair.noisy.details.listed_in for pair in pairs if _kind(pair.noisy) in splits}
    if not divided:
        return list(pairs)
    return [
        pair
        for pair in pairs
        if _kind(pair.noisy) in splits
        or not (_kind(pair.noisy) or pair.noisy.details.listed_in in divided)
    ]


def for_training(pairs: Sequence[StoredPair]) -> list[StoredPair]:
    """Without the scenes that are tested on. Papers score SID's validation scenes too."""
    held_out = {"test", "val"} if "train" in (_kind(p.noisy) for p in pairs) else {"test"}
    scenes = {pair.noisy.scene for pair in pairs if _kind(pair.noisy) in held_out}
    kept = [pair for pair in pairs if pair.noisy.scene not in scenes]
    if not kept:
        raise DndxError(
            "All of these pairs show scenes of the test split, which training leaves out. To take "
            "them all the same, name their split with split=."
        )
    if left_out := len(pairs) - len(kept):
        logger.info("Training leaves out %s of held-out scenes.", counted(left_out, "pair"))
    return kept


def _kind(capture: Capture) -> str:
    split = split_of(capture).lower()
    return _SPELLINGS.get(split, split)
