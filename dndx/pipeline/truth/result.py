"""What a call that stores truths has done."""

from dataclasses import dataclass, field

from dndx.errors import Failure
from dndx.records.printing import short_repr
from dndx.store.pairs import StoredPair


@dataclass(frozen=True)
class TruthResult:
    """The store's pairs: `made` by this call, and `kept` as they were."""

    made: list[StoredPair]
    kept: list[StoredPair]
    failures: list[Failure]
    redone: dict[str, str] = field(default_factory=dict)  # why, by label, of those made again

    __repr__ = short_repr
