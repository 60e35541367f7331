"""Planes of any size as a network's tensors: laid out, padded, and if need be in tiles."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dndx.denoisers.networks.model import Model, Shape, summary
from dndx.errors import DndxError
from dndx.kernels.geometry import Box
from dndx.kernels.tiling import add_up, overlap, overlapping_tiles
from dndx.kernels.types import Array

_MARGINS_A_SIDE = 8  # the share of a tile that is context only, on each side
_MOST_CHANNELS = 36  # X-Trans
_TRIAL_SIDES = (128, 256)
# For each power of two, a side that is a multiple of it and of no higher one.
_SIDE_OF_MULTIPLE = {1: 65, 2: 66, 4: 68, 8: 72, 16: 80, 32: 96, 64: 64, 128: 128, 256: 256}
# A map for each channel, one map, and one number in two forms.
_NOISE_SHAPES: tuple[Shape, ...] = ((None,) * 4, (None, 1, None, None), (None, 1, 1, 1), (None,))

# What an input is told of the noise, as (channel, y, x), and the power in which it is averaged.
NoiseMap = tuple[Array, int]


@dataclass(frozen=True)
class Tensors:
    """How one network takes planes with a certain number of channels."""

    model: Model
    output: int | str
    channels_last: bool
    each_plane_alone: bool
    noise_planes: int  # so many follow the picture's planes, in the same input
    noise_shape: Shape  # of a further input, if the file does not say
    output_count: int = 1
    demosaics: bool = False
    multiple: int = 1
    only_size: tuple[int, int] | None = None  # of a network that turned out to take no other

    def run(self, planes: Array, noise: Sequence[NoiseMap]) -> Array:
        """(channel, y, x), or from a network that demosaics (3, 2y, 2x)."""
        if not self.each_plane_alone:
            return self._in_tiles(planes, noise)
        parts = (np.s_[i : i + 1] for i in range(len(planes)))
        return np.concatenate([self._in_tiles(planes[p], _part(noise, p)) for p in parts])

    def _in_tiles(self, planes: Array, noise: Sequence[NoiseMap]) -> Array:
        size, limits = planes.shape[1:], self.bounds()[1]
        sides = [min(limit or side, side) for limit, side in zip(limits, size, strict=True)]
        if tuple(sides) == size:
            return self._padded(planes, noise)
        margin, whole = min(filter(None, limits)) // _MARGINS_A_SIDE, Box.whole(planes.shape)
        rows, columns = (
            side if side == length else side - overlap(margin)
            for side, length in zip(sides, size, strict=True)
        )
        shares = []
        for tile in overlapping_tiles(planes.shape, (rows, columns), margin):
            part = tile.read.within(whole)
            result = self._padded(planes[part], _part(noise, part))
            factor = result.shape[1] // tile.read.shape[0]
            enlarged = tile.enlarged(factor, factor)
            shares.append((enlarged.kept, enlarged.weighted(result)))
        return add_up(Box(0, 0, factor * size[0], factor * size[1]), result.shape[:1], shares)

    def bounds(self) -> tuple[Shape, Shape]:
        """The least and the largest height and width."""
        if self.only_size:
            return self.only_size, self.only_size
        picture = self.model.picture
        shapes = picture.shape or (None,) * 4, picture.least, picture.largest
        fixed, least, largest = (self._channels_first(shape)[2:] for shape in shapes)
        return (
            tuple(side or bound for side, bound in zip(fixed, least, strict=True)),
            tuple(
                side or (bound and bound - bound % self.multiple)
                for side, bound in zip(fixed, largest, strict=True)
            ),
        )

    def _padded(self, planes: Array, noise: Sequence[NoiseMap]) -> Array:
        height, width = planes.shape[1:]
        padding = [(0, 0)]
        for side, least, largest in zip((height, width), *self.bounds(), strict=True):
            wanted = max(side, least or 0)
            padding.append(
                (0, wanted + (0 if wanted == largest else -wanted % self.multiple) - side)
            )
        planes = np.pad(planes, padding, "reflect")
        outputs = self.outputs(planes, [(np.pad(m, padding, "reflect"), p) for m, p in noise])
        result = self.as_planes(_chosen(outputs, self.output), planes.shape)
        factor = result.shape[1] // planes.shape[1]
        return result[:, : factor * height, : factor * width]

    def outputs(self, planes: Array, noise: Sequence[NoiseMap]) -> Mapping[str, Array]:
        """All that the network gives for planes of a size that it takes."""
        picture, given = planes[None], {}
        if self.noise_planes:
            beside = _averaged(noise[0], (None, self.noise_planes, None, None))
            picture = np.concatenate([picture, beside], axis=1)
        given[self.model.picture.name] = picture
        for entry, told in zip(self.model.others, noise, strict=False):
            shape = self.noise_shape if entry.shape is None else self._channels_first(entry.shape)
            given[entry.name] = _averaged(told, shape)
        arrays = []
        for entry in self.model.inputs:
            array = given[entry.name]
            if entry.shape and entry.shape[0]:  # exported with a batch of training examples
                array = np.repeat(array, entry.shape[0], axis=0)
            is_moved = self.channels_last and array.ndim == 4
            arrays.append(np.ascontiguousarray(np.moveaxis(array, 1, 3)) if is_moved else array)
        return self.model.run(arrays)

    def as_planes(self, output: Array, shape: tuple[int, ...]) -> Array:
        due = [shape, (3, 2 * shape[1], 2 * shape[2])] if shape[0] == 4 else [shape]
        if output.ndim == 4:
            views = [output[0], np.moveaxis(output[0], 2, 0)]
            for view in reversed(views) if self.channels_last else views:
                if view.shape in due:
                    return np.asarray(view, np.float32)
        raise ValueError(f"it returned the shape {output.shape}")

    def _channels_first(self, shape: Shape) -> Shape:
        is_moved = self.channels_last and len(shape) == 4
        return (shape[0], shape[3], shape[1], shape[2]) if is_moved else shape


def tensors_for(
    model: Model, shape: tuple[int, ...], layout: str | None, multiple: int | None
) -> Tensors:
    """How a network takes planes like these: as its file and its description say.

    A module of PyTorch declares no shapes, and hardly a file what its sides must be a multiple of.
    What is left open is measured here, once, on a grey picture.
    """
    channels, errors = shape[0], list[BaseException]()

    def tried(tensors: Tensors, size: Sequence[int]) -> Tensors | None:
        """With what its outputs show, if one of them is a picture of the input."""
        count = 1 if tensors.each_plane_alone else channels
        grey = np.full((count, *_allowed(tensors, size)), 0.5, np.float32)
        try:
            outputs = tensors.outputs(grey, [(grey / 50, 1)] * max(len(model.others), 1))
        except (Exception, SystemExit) as error:
            errors.append(error)
            return None
        for number, output in enumerate(outputs.values()):
            try:
                demosaics = tensors.as_planes(output, grey.shape).shape != grey.shape
            except ValueError as error:
                errors.append(error)
            else:
                return replace(
                    tensors, output=number, output_count=len(outputs), demosaics=demosaics
                )
        return None

    sizes = [*((side, side) for side in _TRIAL_SIDES), shape[1:]]
    for size, way in itertools.product(sizes, _ways(model, channels, layout)):
        if not (found := tried(replace(way, multiple=multiple or 1), size)):
            continue
        least, largest = found.bounds()
        if multiple or (all(least) and least == largest):
            return found
        # A network that needs no padding gets none, and so gives just what it gives its author.
        for power, side in _SIDE_OF_MULTIPLE.items():
            if padded := tried(replace(found, multiple=power), (side, side)):
                return padded
        return replace(found, only_size=_allowed(found, size))
    reason = summary(errors[0]) if errors else f"its input has the shape {model.picture.shape}"
    raise DndxError(f"fails on an input of shape {(1, *shape)}, padded or not: {reason}") from next(
        iter(errors), None
    )


def _ways(model: Model, channels: int, layout: str | None) -> Iterator[Tensors]:
    """Those that the declared shapes allow, the most usual first."""
    declared = model.picture.shape
    lasts = [layout == "nhwc"] if layout else [False, True]
    if declared and not layout and any(_may_be_channels(declared[axis]) for axis in (1, 3)):
        # Of two axes that might hold the channels, it is the shorter.
        first, last = (declared[axis] or np.inf for axis in (1, 3))
        lasts = [last < first]
    is_open = any(entry.shape is None for entry in model.others)
    noise_shapes = _NOISE_SHAPES if is_open else _NOISE_SHAPES[:1]
    taken = dict.fromkeys([channels, 1])
    stacks = [(count, 0) for count in taken]
    if not model.others:
        stacks += [(count, beside) for count in taken for beside in dict.fromkeys([1, count])]
    for (count, beside), last, noise_shape in itertools.product(stacks, lasts, noise_shapes):
        if not declared or declared[3 if last else 1] in (None, count + beside):
            yield Tensors(model, 0, last, count < channels, beside, noise_shape)


def _may_be_channels(length: int | None) -> bool:
    return length is not None and length <= _MOST_CHANNELS


def _allowed(tensors: Tensors, size: Sequence[int]) -> tuple[int, int]:
    """The nearest size within the network's bounds."""
    sides = []
    for side, least, largest in zip(size, *tensors.bounds(), strict=True):
        side = max(side, least or 0)
        side += -side % tensors.multiple
        sides.append(min(side, largest or side))
    return sides[0], sides[1]


def _chosen(outputs: Mapping[str, Array], output: int | str) -> Array:
    names = list(outputs)
    if output not in names and output not in range(len(names)):
        raise ValueError(f"it has no output {output!r}, but only {names}")
    return outputs[output if isinstance(output, str) else names[output]]


def _part(noise: Sequence[NoiseMap], part: slice | tuple[object, ...]) -> list[NoiseMap]:
    return [(values[part], power) for values, power in noise]  # type: ignore[index]


def _averaged(noise: NoiseMap, shape: Shape) -> Array:
    """In the `shape` that an input declares: over an axis that it lacks, the mean."""
    values, power = noise
    lengths = (*shape, *[1] * (4 - len(shape)))
    axes = tuple(axis for axis, length in enumerate(lengths) if length == 1)
    mean = (values[None] ** power).mean(axes, keepdims=True) ** (1 / power)
    return np.asarray(mean.reshape(mean.shape[: len(shape)]))
