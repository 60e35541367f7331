"""The graph from references and a noisy frame to blocks of ground truth and their summary."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from dndx.errors import UsageError
from dndx.graphs.blocks import BLOCKS_A_TASK, Blocks, block_grid, map_blocks
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.registration.align import align
from dndx.truth import matched, paper
from dndx.truth.blocks import Block, BlockSums, make_block
from dndx.truth.diagnosis import diagnose, diagnose_given
from dndx.truth.methods import NoiseModel, PairInputs, ProvidedPrediction
from dndx.truth.quality import summarise
from dndx.truth.records import PairParameters
from dndx.truth.settings import settings_for

# The name of the step in which each method applies its predictions.
_LAST_PASS = {"matched": "resample", "paper": "guided_filter", "given": "copy"}

Sink = Callable[[Box, Array, Array], None]


def check_method(method: str) -> None:
    if method not in ("matched", "paper"):
        raise UsageError(f"{method!r} is no method. Choose 'matched' or 'paper'.")


class TruthGraph:
    """`inputs` hold one reference each, and share their noisy frame. Both methods align first.

    A stored pair's `parameters` say what is already known of its frames, and hold the method's
    settings. `plan` makes the predictions in place of the method's own.
    """

    def __init__(
        self,
        inputs: Sequence[PairInputs],
        method: str,
        *,
        parameters: PairParameters | None = None,
        plan: Callable[[Sequence[PairInputs], Delayed], Delayed] | None = None,
    ) -> None:
        self._parameters = parameters or PairParameters(method=method)
        self._settings = settings = settings_for(method, self._parameters.settings)
        if method == "given":
            self._causes = diagnose_given(align(inputs[0].pair))
        else:
            inputs = [replace(one, pair=aligned(one.pair, settings.motion)) for one in inputs]
            self._causes = diagnose(inputs[0].pair)
        pair, self.method, self._inputs = inputs[0].pair, method, inputs
        noisy = pair.cfa, pair.noisy.shape, inputs[0].noise, pair.noisy_clip
        # After a step that reads the pair, or a worker that has none of its pixels might get it.
        self._model = task("diagnose", _noise_model, noisy, self._causes)
        if method == "given":
            self._predictions: Delayed = [ProvidedPrediction(pair.noisy.shape[0], pair.sensor_size)]
        else:
            plan = plan or partial(
                paper.plan if method == "paper" else matched.plan, settings=settings
            )
            self._predictions = plan(inputs, self._model)

    def blocks(self) -> tuple[Blocks, Delayed]:
        """A lazy `Block` for each box, and their `TruthSummary`."""
        blocks = self._last_pass(make_block, blocks_a_task=1)
        sums = [task("summary", _sums_of, part) for part in blocks.parts]
        return blocks, self._summary(replace(blocks, parts=sums))

    def write(self, sink: Sink) -> Delayed:
        """A lazy `TruthSummary`, for which each block's truth and flags are given to `sink`."""
        return self._summary(self._last_pass(partial(_make_into, sink), BLOCKS_A_TASK))

    def _last_pass(self, function: Callable[..., Any], blocks_a_task: int) -> Blocks:
        pairs = [one.pair.after(self._predictions) for one in self._inputs]
        references = [pair.frames()[0] for pair in pairs]
        first = pairs[0]
        halo = paper.halo(first.cfa, self._settings.radius) if self.method == "paper" else (0, 0)
        return map_blocks(
            _LAST_PASS[self.method],
            function,
            block_grid(first.noisy.shape, first.cfa.period),
            [*references, first.noisy, first.mask],
            *(self._model, self._predictions, halo, self.method == "given"),
            halo=halo,
            blocks_a_task=blocks_a_task,
        )

    def _summary(self, sums: Blocks) -> Delayed:
        known = self._causes, len(self._inputs), self._inputs[0].nominal_gain, self._parameters
        return task("summary", summarise, self._model, self._predictions, sums, *known)


def aligned(pair: FramePair, motion: str) -> FramePair:
    if motion == "none":
        return replace(pair, motion=task("align", Motion, (0, 0), pair.sensor_size))
    return align(pair, rigid=motion == "shift")


def _noise_model(noisy: tuple[Any, ...], awaited: object) -> NoiseModel:
    return NoiseModel(*noisy)


def _make_into(sink: Sink, box: Box, *arguments: Any) -> BlockSums:
    block = make_block(box, *arguments)
    sink(box, block.truth, block.flags)
    return block.sums


def _sums_of(blocks: list[Block]) -> list[BlockSums]:
    return [block.sums for block in blocks]
