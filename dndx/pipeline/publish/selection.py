"""The pairs that may be published, so that the test split's truth follows from none of them."""

import logging
from collections.abc import Sequence

from dndx.capture import Capture
from dndx.errors import first_few
from dndx.store.pairs import StoredPair
from dndx.store.splits import is_test

logger = logging.getLogger(__name__)


def open_and_hidden(
    pairs: Sequence[StoredPair], captures: Sequence[Capture]
) -> tuple[list[StoredPair], list[StoredPair]]:
    """Those with their truth, and those without. `captures` are all that the store has."""
    scenes = {capture.scene for capture in captures if is_test(capture)}
    # A catalog may list one file under two scenes.
    secret = {capture.digest for capture in captures if capture.scene in scenes}
    shown = [pair for pair in pairs if secret.isdisjoint(_digests(pair.noisy, *pair.references))]
    hidden: list[StoredPair] = []
    noisy, references = set[str](), set[str]()
    for pair in pairs:
        own = _digests(*pair.references)
        # In a burst or a bracket, one pair's noisy frame is another's reference.
        if is_test(pair.noisy) and pair.noisy.digest not in references and noisy.isdisjoint(own):
            hidden.append(pair)
            noisy.add(pair.noisy.digest)
            references |= own
    kept = {pair.entry.slot for pair in (*shown, *hidden)}
    if left_out := [pair.label for pair in pairs if pair.entry.slot not in kept]:
        logger.warning(
            "%s would give away the truth of the test split, and is left out.", first_few(left_out)
        )
    return shown, hidden


def _digests(*captures: Capture) -> set[str]:
    return {capture.digest for capture in captures}
