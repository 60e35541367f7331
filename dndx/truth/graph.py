"""The graph from references and a noisy frame to blocks of ground truth and their summary."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from dndx.errors import UsageError
from dndx.graphs.tasks import Delayed, task, tree_sum
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.registration.align import align
from dndx.truth import matched, paper, provided
from dndx.truth.blocks import BlockSums, block_boxes, make_block
from dndx.truth.diagnosis import diagnose
from dndx.truth.methods import NoiseModel, PairInputs
from dndx.truth.quality import summarise

# Each has `plan`, which gives a lazy list of predictions, and the `halo` that these need.
_METHODS = {"matched": matched, "paper": paper, "given": provided}

Sink = Callable[[Box, Array, Array], None]


def check_method(method: str) -> None:
    if method not in ("matched", "paper"):
        raise UsageError(f"{method!r} is no method. Choose 'matched' or 'paper'.")


class TruthGraph:
    """`inputs` hold one reference each, and share their noisy frame. Both methods align first."""

    def __init__(self, inputs: Sequence[PairInputs], method: str) -> None:
        self._causes: Delayed = []
        if method != "given":
            inputs = [replace(one, pair=align(one.pair)) for one in inputs]
            self._causes = diagnose(inputs[0].pair)
        pair, self.method, self._inputs = inputs[0].pair, method, inputs
        noisy = pair.cfa, pair.noisy.shape, inputs[0].noise, pair.noisy_clip
        self._model = task("plan", NoiseModel, *noisy)
        self._predictions = _METHODS[method].plan(inputs, self._model)
        self.boxes = block_boxes(pair)

    def blocks(self, sink: Sink | None = None) -> list[list[Delayed]]:
        """A lazy `Block` for each box; or, if `sink` takes the pixels, just its `BlockSums`."""
        pairs = [one.pair.after(self._predictions) for one in self._inputs]
        halo = _METHODS[self.method].halo(pairs[0].cfa)

        def block(box: Box) -> Delayed:
            outer = box.grown(*halo)
            references = [pair.readers(outer)[0] for pair in pairs]
            frames = references, *pairs[0].readers(outer)[1:]
            arguments = box, outer, self._predictions, *frames, self.method == "given"
            if sink is None:
                return task("ground_truth", make_block, self._model, *arguments)
            return task("ground_truth", _make_into, sink, self._model, *arguments)

        return [[block(box) for box in row] for row in self.boxes]

    def summary(self, sums: Sequence[Delayed]) -> Delayed:
        """A lazy `TruthSummary`, from the `BlockSums` of all blocks."""
        total, inputs = tree_sum("summary", sums), self._inputs
        known = self._model, self._predictions, total, self._causes
        return task("summary", summarise, *known, len(inputs), inputs[0].nominal_gain)


def _make_into(sink: Sink, model: NoiseModel, box: Box, *arguments: Any) -> BlockSums:
    block = make_block(model, box, *arguments)
    sink(box, block.truth, block.flags)
    return block.sums
