"""Pairs in the store: ground truth and flags, and the captures that they were made from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dndx.capture import Capture
from dndx.kernels.flags import NAMES as FLAG_NAMES
from dndx.kernels.geometry import Box, chunk_shape
from dndx.kernels.types import Array
from dndx.store.arrays import StoredArray
from dndx.store.captures import labels, read_captures
from dndx.store.results import Result, Variables, fingerprint
from dndx.store.store import Store
from dndx.truth.summary import TruthSummary


@dataclass(frozen=True)
class StoredPair:
    """A finished pair. `entry.key` changes whenever its ground truth may have."""

    entry: Result
    noisy: Capture
    references: tuple[Capture, ...]
    method: str  # "matched", "paper", or "given" for a data set's own truth
    summary: TruthSummary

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
    """Takes a pair's blocks from any number of tasks, then shows the pair."""

    def __init__(
        self,
        store: Store,
        noisy: Capture,
        references: Sequence[Capture],
        parameters: Mapping[str, Any],
    ) -> None:
        self._record = {
            "noisy": noisy.group,
            "references": [reference.group for reference in references],
            "parameters": dict(parameters),
        }
        key = fingerprint(self._record)
        self._draft = store.draft("pairs", slot=noisy.slot, key=key, label=noisy.label)
        self._labels = labels(noisy)
        chunk = chunk_shape(noisy.colour_filter.period)
        meanings = {"flag_masks": [*FLAG_NAMES], "flag_meanings": " ".join(FLAG_NAMES.values())}
        self._truth = self._draft.create_planes("ground_truth", noisy.shape, np.float32, chunk)
        self._flags = self._draft.create_planes("flags", noisy.shape, np.uint8, chunk, meanings)

    def write(self, box: Box, truth: Array, flags: Array) -> None:
        self._truth.write(box, truth)
        self._flags.write(box, flags)

    def commit(self, summary: TruthSummary) -> TruthSummary:
        record = {**self._record, "summary": summary.to_json()}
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
    pairs = {
        entry.record["noisy"]: StoredPair(
            entry,
            captures[entry.record["noisy"]],
            tuple(captures[group] for group in entry.record["references"]),
            entry.record["parameters"]["method"],
            TruthSummary.from_json(entry.record["summary"]),
        )
        for entry in store.entries("pairs").values()
        if all(g in captures for g in (entry.record["noisy"], *entry.record["references"]))
    }
    return [pairs[group] for group in captures if group in pairs]


def patterns_in_use(pairs: Iterable[Result]) -> set[str]:
    """The groups of the patterns that these pairs have taken off."""
    darks = (pair.record["parameters"].get("darks", {}) for pair in pairs)
    return {group for each in darks for patterns in each.values() for group, _ in patterns}
