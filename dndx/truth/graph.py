"""The graph from references and a noisy frame to blocks of ground truth and their summary."""

from collections.abc import Callable, Sequence
from typing import Any

from dndx.errors import UsageError
from dndx.graphs.tasks import Delayed, task, tree_sum
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box
from dndx.kernels.residual.statistics import ResidualSums
from dndx.truth import matched, paper, provided
from dndx.truth.blocks import block_boxes, make_block
from dndx.truth.methods import NoiseModel, PairInputs
from dndx.truth.quality import summarise

_METHODS = {"matched": matched, "paper": paper, "given": provided}

Sink = Callable[[Box, Array, Array], None]


def check_method(method: str) -> None:
    if method not in ("matched", "paper"):
        raise UsageError(f"{method!r} is no method. Choose 'matched' or 'paper'.")


class TruthGraph:
    """`links` share their noisy frame."""

    def __init__(self, links: Sequence[PairInputs], method: str) -> None:
        pair, self.method = links[0].pair, method
        self._links = links
        self._model = task(
            "plan", NoiseModel, pair.cfa, pair.noisy.shape, links[0].noise, pair.noisy_clip
        )
        # One task, since dask goes through the whole graph of each list that it is given.
        plans = [_METHODS[method].plan(link, self._model, len(links)) for link in links]
        self._predictions = task("plan", tuple, plans)
        self.boxes = block_boxes(pair)

    def blocks(self, sink: Sink | None = None) -> list[list[Delayed]]:
        """A lazy `Block` for each box; or, if `sink` takes the pixels, just its `ResidualSums`."""
        pairs = [link.pair.after(self._predictions) for link in self._links]
        halo = _METHODS[self.method].halo(pairs[0].cfa)

        def block(box: Box) -> Delayed:
            outer = box.grown(*halo)
            references = [pair.readers(outer)[0] for pair in pairs]
            inputs = self._predictions, references, *pairs[0].readers(outer)[1:]
            arguments = self._model, box, outer, *inputs, self.method == "given"
            if sink is None:
                return task("ground_truth", make_block, *arguments)
            return task("ground_truth", _make_into, sink, *arguments)

        return [[block(box) for box in row] for row in self.boxes]

    def summary(self, sums: Sequence[Delayed]) -> Delayed:
        """A lazy `TruthSummary`, from the `ResidualSums` of all blocks."""
        total = tree_sum("summary", sums)
        nominal = self._links[0].nominal_gain
        return task("summary", summarise, self._model, self._predictions, total, nominal)


def _make_into(sink: Sink, model: NoiseModel, box: Box, *arguments: Any) -> ResidualSums:
    block = make_block(model, box, *arguments)
    sink(box, block.truth, block.reasons)
    return block.sums
