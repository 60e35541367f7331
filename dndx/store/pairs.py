"""Pairs in the store: ground truth and flags, and the captures that they were made from."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from dndx.capture import Capture
from dndx.kernels.flags import NAMES as FLAG_NAMES
from dndx.kernels.geometry import Box, chunk_shape
from dndx.kernels.types import Array
from dndx.records.fields import from_json
from dndx.store.arrays import StoredArray
from dndx.store.captures import labels, read_captures
from dndx.store.results import Result, Variables, fingerprint
from dndx.store.store import Store
from dndx.truth.records import PairParameters, PairRecord
from dndx.truth.summary import TruthSummary

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class StoredPair:
    """A finished pair. `entry.key` changes whenever its ground truth may have."""

    entry: Result
    noisy: Capture
    references: tuple[Capture, ...]
    parameters: PairParameters
    summary: TruthSummary

    def __repr__(self) -> str:
        return (
            f"<StoredPair {self.label!r} at ISO {self.noisy.iso}: {self.method}, "
            f"{self.summary.verdict}, {self.summary.fractions['valid']:.0%} valid>"
        )

    @property
    def method(self) -> str:
        """The name that filters choose it by."""
        return self.parameters.variant or self.parameters.method

    @property
    def is_as_shot(self) -> bool:
        """Nothing is taken off its noisy frame."""
        used, group = self.parameters, self.noisy.group
        return group not in used.darks and group not in used.subtracted_black

    @property
    def label(self) -> str:
        return self.noisy.label

    @property
    def ground_truth(self) -> StoredArray:
        return self.entry.array("ground_truth")

    @property
    def flags(self) -> StoredArray:
        return self.entry.array("flags")


class PairWriter:
    """Takes a pair's blocks from any number of tasks, then shows the pair.

    `origin` tells truths apart that do not follow from the frames and the parameters alone.
    """

    def __init__(
        self,
        store: Store,
        noisy: Capture,
        references: Sequence[Capture],
        parameters: PairParameters,
        *origin: str,
    ) -> None:
        self._inputs = noisy.group, [reference.group for reference in references], parameters
        key = fingerprint(*self._inputs, *origin)
        if name := parameters.variant:
            # With the digest, as a saved truth stays when other pixels take its frame's slot.
            slot, label = json.dumps([name, noisy.slot, noisy.digest]), f"{name}, {noisy.label}"
            self._draft = store.draft("variants", slot=slot, key=key, label=label)
        else:
            self._draft = store.draft("pairs", slot=noisy.slot, key=key, label=noisy.label)
        self.path, self._labels = self._draft.path, labels(noisy)
        chunk = chunk_shape(noisy.colour_filter.period)
        meanings = {"flag_masks": [*FLAG_NAMES], "flag_meanings": " ".join(FLAG_NAMES.values())}
        self.truth = self._draft.create_planes("ground_truth", noisy.shape, np.float32, chunk)
        self.flags = self._draft.create_planes("flags", noisy.shape, np.uint8, chunk, meanings)
        if parameters.saved:
            self.left_out = self._draft.create_planes("left_out", noisy.shape, np.uint8, chunk)

    def write(self, box: Box, truth: Array, flags: Array) -> None:
        self.truth.write(box, truth)
        self.flags.write(box, flags)

    def commit(
        self, summary: TruthSummary, parameters: PairParameters | None = None
    ) -> TruthSummary:
        """`parameters` are recorded in place of those that were known at the start."""
        noisy, references, known = self._inputs
        record = PairRecord(noisy, references, parameters or known, summary)
        self._draft.commit(record, coordinates=self._labels, variables=summary_variables(summary))
        return summary


def summary_variables(summary: TruthSummary) -> Variables:
    return {
        "alpha1": (("channel",), summary.alpha1),
        "alpha2": (("channel",), summary.alpha2),
        "beta1": (("channel",), summary.noise[:, 0]),
        "beta2": (("channel",), summary.noise[:, 1]),
        "shift_y": ((), summary.shift[0]),
        "shift_x": ((), summary.shift[1]),
        "truth_psnr": ((), summary.truth_psnr),
        "truth_psnr_low": ((), summary.truth_psnr_low),
        "truth_psnr_high": ((), summary.truth_psnr_high),
    }


def read_pairs(store: Store) -> list[StoredPair]:
    """The main truth of every pair whose captures are still the current ones, in their order."""
    captures = {capture.group: capture for capture in read_captures(store)}
    pairs = {}
    for entry in store.entries("pairs").values():
        record = from_json(PairRecord, entry.record)
        if captures.keys() >= {record.noisy, *record.references}:
            references = tuple(captures[group] for group in record.references)
            pairs[record.noisy] = StoredPair(
                entry, captures[record.noisy], references, record.parameters, record.summary
            )
    return [pairs[group] for group in captures if group in pairs]


def read_variants(store: Store) -> list[StoredPair]:
    """As `read_pairs`, of the truths that stand beside the main ones.

    A saved truth needs only its noisy frame's pixels, under whatever name the store has them now.
    """
    entries = sorted(store.entries("variants").values(), key=lambda entry: entry.written)
    if not entries:
        return []
    captures = {capture.group: capture for capture in read_captures(store)}
    by_digest = {capture.digest: capture for capture in captures.values()}
    found: dict[str, dict[str | None, StoredPair]] = {group: {} for group in captures}
    for entry in entries:
        record = from_json(PairRecord, entry.record)
        used, noisy = record.parameters, captures.get(record.noisy)
        references = tuple(captures[group] for group in record.references if group in captures)
        if used.saved and not noisy and (noisy := by_digest.get(used.saved.digest)):
            used = _of_frame(used, record.noisy, noisy.group)
        if noisy and (used.saved or len(references) == len(record.references)):
            pair = StoredPair(entry, noisy, references, used, record.summary)
            found[noisy.group][used.variant] = pair
    return [own[name] for own in found.values() for name in sorted(own, key=str)]


def read_truths(store: Store) -> list[StoredPair]:
    """The main truths, and then the variants."""
    return read_pairs(store) + read_variants(store)


def _of_frame(used: PairParameters, old: str, new: str) -> PairParameters:
    """With what came off the capture in the group `old` as coming off that in `new`."""

    def renamed(by_group: Mapping[str, _Value]) -> dict[str, _Value]:
        return {new if group == old else group: value for group, value in by_group.items()}

    return replace(
        used,
        darks=renamed(used.darks),
        subtracted_black=renamed(used.subtracted_black),
        dark_fits=renamed(used.dark_fits),
    )


def levels_key(capture: Capture) -> str:
    """Changes with the way in which its counts become intensities."""
    return fingerprint(capture.cfa, np.hstack([capture.black_level, capture.white_level]) * 1.0)
