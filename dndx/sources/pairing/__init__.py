"""Which frames make pairs, which repeat each other, and what a scene without a pair lacks.

Beyond its labels, pairing reads these optional `details` of a capture: `body` (the serial number),
`level` (the mean intensity), `thumbnail`, and from data sets `truth_of` (the name of the frame that
a given truth belongs to), `truth_withheld`, and `sequence` (a frame takes the nearest reference).
"""

from dndx.sources.pairing.pairs import Pair
from dndx.sources.pairing.shoot import Pairing, pair_up

__all__ = ["Pair", "Pairing", "pair_up"]
