"""The options of the ground truth, which a store remembers, and the pairs that they call for."""

from collections import Counter
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from pydantic import ValidationError

from dndx.capture import Capture
from dndx.errors import UsageError
from dndx.records.fields import from_json
from dndx.sources.pairing import Pairing, pair_up
from dndx.store.store import Store
from dndx.truth.records import PairParameters, PairRecord
from dndx.truth.settings import read_settings, settings_for

METHODS = ("matched", "paper", "given")  # the names that a main truth can have


@dataclass(frozen=True)
class TruthOptions:
    """The options that a store remembers. None is what nobody has stated."""

    method: str | None = None
    subtract_darks: bool | None = None
    burst_frames: int | Literal["all"] | None = None
    bracket: bool | None = None
    settings: Mapping[str, Any] | None = None

    def check(self) -> None:
        """Refuse what a user cannot have meant."""
        from dndx.truth.graph import check_method  # only now, as it imports the kernels

        if self.method is not None:
            check_method(self.method)
            settings_for(self.method, self.settings)
        read_settings(self.settings)
        count = self.burst_frames
        if count not in (None, "all") and not (type(count) is int and count > 0):
            raise UsageError(f"burst_frames is {count!r}. Give 'all', or a whole number from 1.")

    def stated(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def filled_from(self, other: "TruthOptions") -> "TruthOptions":
        """Each setting counts as an option by itself."""
        settings = read_settings({**(other.settings or {}), **(self.settings or {})})
        return replace(replace(other, **self.stated()), settings=settings or None)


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


def stored_variants(store: Store) -> dict[str, PairParameters]:
    """Those of one truth of each name, whether or not its frames are still there."""
    entries = store.scan("variants").current.values()
    latest = {entry.record["parameters"].get("variant"): entry for entry in entries}
    return {name: from_json(PairRecord, e.record).parameters for name, e in latest.items() if name}


def remembered_variants(store: Store) -> dict[str, TruthOptions]:
    """The options of each variant that dndx makes, by its name."""
    variants = {  # in case the store's attributes were erased
        name: TruthOptions(method=used.method, settings=used.settings)
        for name, used in stored_variants(store).items()
        if not used.saved
    }
    try:
        return variants | from_json(dict[str, TruthOptions], store.remembered("variants"))
    except ValidationError:
        return variants


def remember_variants(store: Store, variants: Mapping[str, TruthOptions]) -> None:
    store.remember("variants", {name: options.stated() for name, options in variants.items()})


def variant_options(own: TruthOptions, main: TruthOptions) -> TruthOptions:
    """A variant keeps its method and settings. Other options are by default the main truth's."""
    return own.filled_from(replace(main, settings=None))


def state_options(store: Store, stated: TruthOptions, variant: str | None = None) -> None:
    """Remember them for the main truth or a variant, unless they clash with what the store has."""
    main, variants = remembered_options(store), remembered_variants(store)
    method = main.filled_from(DEFAULTS).method
    first = TruthOptions(method=method, settings=main.settings)
    options = stated.filled_from(main if variant is None else variants.get(variant, first))
    options.filled_from(DEFAULTS).check()
    if variant is None:
        if options.method in variants:
            raise UsageError(
                f"{store} has a variant named {options.method!r}, which could not be told from a "
                f"main truth by that method. Run `dndx remove STORE --method {options.method}`."
            )
        return remember_options(store, options)
    _check_name(variant, METHODS if variant != options.method else [method])
    if (used := stored_variants(store).get(variant)) and used.saved:
        raise UsageError(f"{variant!r} is a truth that you saved in {store}. Choose another name.")
    remember_variants(store, variants | {variant: options})


def check_saved_name(store: Store, name: str) -> None:
    _check_name(name, METHODS)
    if name in remembered_variants(store):
        raise UsageError(f"{name!r} is a variant that dndx made in {store}. Choose another name.")


def _check_name(name: object, taken: Container[str | None]) -> None:
    if not (isinstance(name, str) and name.isprintable() and name.strip() == name != ""):
        raise UsageError(f"{name!r} cannot name a truth. Give a short text, such as 'r20'.")
    if name in taken:
        raise UsageError(f"{name!r} stands for a main truth's method. Choose another name.")


def pairing_for(captures: Iterable[Capture], options: TruthOptions) -> Pairing:
    """The pairs that the captures make under these options."""
    options = options.filled_from(DEFAULTS)
    count = None if options.burst_frames == "all" else options.burst_frames
    return pair_up(captures, burst_frames=count, bracket=bool(options.bracket))
