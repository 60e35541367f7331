"""The options of the ground truth, which a store remembers, and the pairs that they call for."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

from pydantic import ValidationError

from dndx.capture import Capture
from dndx.errors import UsageError
from dndx.records.fields import from_json
from dndx.sources.pairing import Pairing, pair_up
from dndx.store.store import Store
from dndx.truth.records import PairRecord


@dataclass(frozen=True)
class TruthOptions:
    """The options that a store remembers. None is what nobody has stated."""

    method: str | None = None
    subtract_darks: bool | None = None
    burst_frames: int | Literal["all"] | None = None
    bracket: bool | None = None

    def check(self) -> None:
        """Refuse what a user cannot have meant."""
        from dndx.truth.graph import check_method  # only now, as it imports the kernels

        if self.method is not None:
            check_method(self.method)
        count = self.burst_frames
        if count not in (None, "all") and not (type(count) is int and count > 0):
            raise UsageError(f"burst_frames is {count!r}. Give 'all', or a whole number from 1.")

    def stated(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def filled_from(self, other: "TruthOptions") -> "TruthOptions":
        return replace(other, **self.stated())


DEFAULTS = TruthOptions(method="matched", subtract_darks=True, burst_frames=1, bracket=False)


def remembered_options(store: Store) -> TruthOptions:
    """Earlier releases kept no options, so for their stores the pairs show what was stated."""
    pairs = store.scan("pairs").current.values()
    used = [from_json(PairRecord, pair.record).parameters for pair in pairs]
    methods = Counter(parameters.method for parameters in used)
    shown = TruthOptions(
        method="paper" if methods["paper"] > methods["matched"] else None,
        subtract_darks=True if any(parameters.darks for parameters in used) else None,
    )
    try:
        return from_json(TruthOptions, store.remembered("truth")).filled_from(shown)
    except ValidationError:
        return shown


def remember_options(store: Store, options: TruthOptions) -> None:
    store.remember("truth", options.stated())


def pairing_for(captures: Iterable[Capture], options: TruthOptions) -> Pairing:
    """The pairs that the captures make under these options."""
    options = options.filled_from(DEFAULTS)
    count = None if options.burst_frames == "all" else options.burst_frames
    return pair_up(captures, burst_frames=count, bracket=bool(options.bracket))
