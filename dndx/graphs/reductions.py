"""Two frames of one scene, and reductions over them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from dndx.graphs.frames import Frame, MovedFrame, Reader
from dndx.graphs.tasks import FAN_IN, Delayed, HasLazyFields, batches, task, total, tree_sum
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import MARGIN, Box, Window, chunk_shape
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array

# Sensor pixels. Frames that moved further than this are not aligned.
MAX_SHIFT = 128
# A gain's standard error is then near 1e-4, far below what lighting changes between two frames.
SAMPLE_PIXELS = 4_000_000
_WINDOWS_A_TASK = FAN_IN**2  # a usual sample is then one task
_WHOLE_FRAME = 1.25  # of the sample: a frame up to this size is not worth sampling
_RIM = 1 / 8  # of a chunk's side: a window that keeps off it, shifted too, reads that chunk alone


@dataclass(frozen=True)
class FramePair:
    """Frames of one shape. Clip levels are (channel, 2), as `Capture.clip` gives them."""

    reference: Frame
    noisy: Frame
    cfa: ColourFilter
    reference_clip: Array
    noisy_clip: Array
    motion: Delayed = None  # a Motion; None takes the frames as aligned
    mask: Frame | None = None  # one channel; non-zero is left out
    moved: Delayed = None  # a CellMask of what else is left out
    sample_pixels: int | None = SAMPLE_PIXELS  # None reduces over every pixel

    @property
    def sensor_size(self) -> tuple[int, int]:
        return self.noisy.shape[1] * self.cfa.period[0], self.noisy.shape[2] * self.cfa.period[1]

    def frames(self) -> tuple[Frame, Frame, Frame | None]:
        """Reference, noisy frame and mask. The first gives all that can move into a box."""
        down, across = (-(-MAX_SHIFT // n) + MARGIN for n in self.cfa.period)
        return MovedFrame(self.reference, (down, across)), self.noisy, self.mask

    def after(self, step: Delayed) -> "FramePair":
        """The same pair for a pass that follows `step`."""
        return replace(self, reference=self.reference.after(step), noisy=self.noisy.after(step))

    def thinned(self, share: float) -> "FramePair":
        """The same pair for a reduction whose precision needs only this share of the sample."""
        return replace(self, sample_pixels=self.sample_pixels and int(self.sample_pixels * share))

    def boxes(self) -> list[Box]:
        """All of a small frame; of a large one, the middles of evenly spread chunks."""
        return list(_sample_boxes(tuple(self.noisy.shape), self.cfa.period, self.sample_pixels))

    def reduce(self, function: Callable[..., Any], *args: Any, stage: str) -> Delayed:
        """The sum by `+` of `function(window, *args)` over the windows; `args` may be lazy."""
        parts = [
            task(stage, _reduce, Sample.of([self], some), self.motion, function, *args)
            for some in batches(self.boxes(), _WINDOWS_A_TASK)
        ]
        return tree_sum(stage, parts)


@dataclass(frozen=True)
class Sample(HasLazyFields):
    """A task's argument: the windows of pairs that share their noisy frame, not yet read."""

    cfa: ColourFilter
    reference_clips: list[Array]
    noisy_clip: Array
    moved: Any
    boxes: Sequence[Box]
    readers: list[tuple[list[Reader], Reader, Reader | None]]  # references, noisy frame and mask

    @classmethod
    def of(cls, pairs: Sequence[FramePair], boxes: Sequence[Box]) -> "Sample":
        first, references = pairs[0], [pair.frames()[0] for pair in pairs]

        def reader(frame: Frame, box: Box) -> Reader:
            return frame.around(box) if first.sample_pixels is None else frame.window(box)

        readers = []
        for box in (box.grown(MARGIN) for box in boxes):
            mask = first.mask.around(box) if first.mask else None
            readers.append(([reader(r, box) for r in references], reader(first.noisy, box), mask))
        clips = [pair.reference_clip for pair in pairs]
        return cls(first.cfa, clips, first.noisy_clip, first.moved, boxes, readers)

    def windows(self, motions: Mapping[int, Motion | None]) -> Iterator[list[Window]]:
        """For each box, a window for each reference that `motions` names by its place. Only those
        are read."""
        for index in range(len(self.boxes)):
            yield [self._window(index, *each) for each in motions.items()]

    def _window(self, index: int, place: int, motion: Motion | None) -> Window:
        box, (references, noisy, mask) = self.boxes[index], self.readers[index]
        outer, (down, right) = box.grown(MARGIN), self._offset(box, motion)
        planes = references[place].read(outer.moved(-down, -right)), noisy.read(outer)
        if mask is not None:
            planes[1][:, mask.read(outer)[0] > 0] = np.nan
        if self.moved is not None:
            planes[1][:, self.moved.read(outer)] = np.nan
        clips = self.reference_clips[place], self.noisy_clip
        return Window(*planes, box, (down, right), self.cfa, *clips)

    def _offset(self, box: Box, motion: Motion | None) -> tuple[int, int]:
        if motion is None:
            return 0, 0
        py, px = self.cfa.period
        shift = motion.at((box.top + box.bottom) / 2 * py, (box.left + box.right) / 2 * px)
        down, right = np.clip(shift, -MAX_SHIFT, MAX_SHIFT) / (py, px)
        return round(down), round(right)


def _reduce(sample: Sample, motion: Motion | None, function: Callable[..., Any], *args: Any) -> Any:
    return total([function(window, *args) for (window,) in sample.windows({0: motion})])


@lru_cache
def _sample_boxes(shape: tuple[int, ...], period: tuple[int, int], sample: int | None) -> list[Box]:
    rows, columns = chunk_shape(period)
    tiles, pixels = Box.whole(shape).tiles(rows, columns), int(np.prod(shape))
    if sample is None or pixels <= _WHOLE_FRAME * sample:
        return [box for row in tiles for box in row]
    tiles = [[b.grown(-int(_RIM * rows), -int(_RIM * columns)) for b in row] for row in tiles]
    share = min(np.sqrt(sample / pixels) / (1 - 2 * _RIM), 1)
    picked = [b for row in _spread(tiles, share) for b in _spread(row, share)]
    return [box for box in picked if not box.is_empty] or [Box.whole(shape)]


def _spread(items: list[Any], share: float) -> list[Any]:
    count = min(max(round(len(items) * share), 2), len(items))
    return [items[i] for i in ((np.arange(count) + 0.5) * len(items) / count).astype(int)]
