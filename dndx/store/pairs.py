"""Pairs in the store: ground truth and flags, and the captures that they were made from."""

from collections.abc import Sequence
from dataclasses import dataclass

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
        return self.parameters.method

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
        self._draft = store.draft("pairs", slot=noisy.slot, key=key, label=noisy.label)
        self.path, self._labels = self._draft.path, labels(noisy)
        chunk = chunk_shape(noisy.colour_filter.period)
        meanings = {"flag_masks": [*FLAG_NAMES], "flag_meanings": " ".join(FLAG_NAMES.values())}
        self._truth = self._draft.create_planes("ground_truth", noisy.shape, np.float32, chunk)
        self._flags = self._draft.create_planes("flags", noisy.shape, np.uint8, chunk, meanings)

    def write(self, box: Box, truth: Array, flags: Array) -> None:
        self._truth.write(box, truth)
        self._flags.write(box, flags)

    def commit(self, summary: TruthSummary) -> TruthSummary:
        record = PairRecord(*self._inputs, summary)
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
    """Every pair whose captures are still the current ones, in the order of their noisy frames."""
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
