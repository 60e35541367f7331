"""How one frame of a burst maps onto another, from how each maps onto the burst's anchor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.kernels.types import Array
from dndx.truth.kernels.residual.cell_sums import CellMask
from dndx.truth.kernels.residual.smear import Smear
from dndx.truth.methods import NoiseModel
from dndx.truth.warp import Reference

_GRID = 9  # points a side, through which a composed motion is fitted


def anchor_reference(model: NoiseModel, other: Reference) -> Reference:
    """The anchor against itself. What it shows is known from any `other` frame."""
    gain, light, moved = other.gain, other.illumination, other.moved
    assert light
    assert moved
    same = replace(
        gain,
        alpha1=np.ones_like(gain.alpha1),
        alpha2=np.zeros_like(gain.alpha2),
        noise=model.noise,
        clip=model.clip,
        levels=gain.levels * np.abs(gain.alpha1),
        detail=gain.detail * gain.alpha1**2,
    )
    motion = Motion([0, 0], other.motion.size)
    motion.is_still = True
    return Reference(
        same,
        motion,
        illumination=replace(light, lines=0 * light.lines, overall=0 * light.overall, smears=()),
        moved=CellMask(np.zeros_like(moved.cells), moved.size),
    )


def _composed_motion(own: Motion, target: Motion) -> Motion:
    """From one frame onto another, of their motions onto the anchor."""
    y, x = (np.ravel(g) for g in np.meshgrid(*(np.linspace(0, n, _GRID) for n in own.size)))
    back = target.at(y, x)
    terms = max(len(own.coefficients), len(target.coefficients))
    basis = own.basis(y - back[:, 0], x - back[:, 1], terms)
    coefficients = np.linalg.lstsq(basis, own.at(y, x) - back)[0]
    motion = Motion(coefficients, own.size, max(own.misfit, target.misfit))
    motion.is_ambiguous = own.is_ambiguous or target.is_ambiguous
    motion.is_still = own.is_still and target.is_still
    return motion


@dataclass(frozen=True, kw_only=True)
class _Composed(Reference):
    """Flicker and shadows stay on the anchor's grid, and the target's are divided out."""

    own: Reference
    target: Reference
    period: tuple[int, int]

    @property
    def mean_light(self) -> float:
        return self.own.mean_light / self.target.mean_light

    def light(self, box: Box, channel: int, source: Box, shift_y: Array | float = 0.0) -> Array:
        motion, (down, across) = self.target.motion, self.period
        shift = motion.at((box.top + box.bottom) / 2 * down, (box.left + box.right) / 2 * across)
        rows = np.arange(source.top, source.bottom) * down
        columns = np.arange(source.left, source.right) * across
        # As a change down plus a change across, which is exact for a turn.
        by_column = motion.at(rows.mean(), columns)[:, 0]
        further = motion.at(rows, columns.mean())[:, :1] + by_column - by_column.mean()
        there = box.moved(*np.rint(shift / self.period).astype(int))
        own, target = (
            each.light(there, channel, source, shift_y + further)
            for each in (self.own, self.target)
        )
        return np.asarray(own / target)


def composed(
    references: Sequence[Reference], target: Reference, black: Array, period: tuple[int, int]
) -> list[Reference]:
    """The `references` against the frame of `target`, which is counted from `black`.

    All are given against the anchor. What moved in either of two frames counts as moved.
    """
    assert target.illumination
    assert target.moved
    scale = target.gain.alpha1
    zero = target.gain.alpha2 / scale + black  # where the anchor's 0 lies below the target's
    light, moved = target.illumination, target.moved
    nodes = _on_the_anchor(light.lines.shape[2:], light.spacing, target.motion, period)
    cells = _on_the_anchor(moved.cells.shape, moved.size, target.motion, period)

    def rescaled(lines: Array) -> Array:
        slope, offset = (part.T for part in lines)  # channels last
        return np.array([slope.T, (offset / scale + slope * zero).T], np.float32)

    def carried_over(smear: Smear) -> Smear:
        rows, columns = cells[0][:, cells[0].shape[1] // 2], cells[1][len(cells[1]) // 2]
        by_channel = scale[:, None].astype(np.float32)
        return smear._replace(
            rows=smear.rows[:, rows] / by_channel, columns=smear.columns[:, columns] / by_channel
        )

    def of(own: Reference) -> Reference:
        assert own.illumination
        assert own.moved
        relative = own.illumination.relative_to(light)
        lines = np.ascontiguousarray(rescaled(relative.lines[..., nodes[0], nodes[1]]))
        smears = tuple(map(carried_over, relative.smears))
        overall = (own.illumination.overall - light.overall) / (1 - light.overall[0])
        alpha1, alpha2 = own.gain.alpha1 / scale, own.gain.alpha2 / scale - zero
        return _Composed(
            gain=replace(own.gain, alpha1=alpha1, alpha2=alpha2),
            motion=_composed_motion(own.motion, target.motion),
            flicker=own.flicker or target.flicker,
            shadows=own.shadows or target.shadows,
            illumination=replace(light, lines=lines, overall=rescaled(overall), smears=smears),
            moved=CellMask((own.moved.cells | moved.cells)[cells], moved.size),
            own=own,
            target=target,
            period=period,
        )

    return list(map(of, references))


def _on_the_anchor(
    shape: tuple[int, ...], size: int, motion: Motion, period: tuple[int, int]
) -> tuple[Array, Array]:
    """For each cell of a frame's grid, the row and the column of the anchor's that shows it."""
    pitch, (rows, columns) = size * np.array(period), np.indices(shape)
    steps = np.rint(motion.at((rows + 0.5) * pitch[0], (columns + 0.5) * pitch[1]) / pitch)
    down, across = np.moveaxis(steps.astype(int), -1, 0)
    return (rows + down).clip(0, shape[0] - 1), (columns + across).clip(0, shape[1] - 1)
