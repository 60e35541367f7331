"""Rerun the paper's experiments, one task a trial or block."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, UsageError
from dndx.graphs.blocks import Blocks, block_grid, map_blocks
from dndx.graphs.frames import Reader
from dndx.graphs.tasks import Delayed, task, total
from dndx.kernels.geometry import Box
from dndx.limits import check_limits, check_simulated_shape
from dndx.pipeline.frames import frame_pair
from dndx.pipeline.simulate import make_folder
from dndx.records.printing import short_repr
from dndx.simulation.options import Sensor
from dndx.simulation.scenes import read_picture
from dndx.sources.pairing import Pair
from dndx.store.groups import METADATA
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.store import Location, Store
from dndx.truth.kernels.residual.statistics import ResidualSums
from dndx.truth.methods import NoiseModel
from dndx.validation.ablation import Ablation, residual_rows
from dndx.validation.cameras import clipping_bias, spread_noise
from dndx.validation.figures import (
    average_figure5,
    average_table2,
    write_figure5,
    write_figure7,
    write_table,
)
from dndx.validation.trial import Figures, Trial

_WRITERS = {"figure5": write_figure5, "table2": write_table, "figure7": write_figure7}
_SMALLEST_SIDE = 64


def ablation_jobs(store: Store) -> list[Job]:
    """A data set's own truth is left out, for it has no reference to correct."""
    pairs = [pair for pair in read_pairs(store) if pair.method != "given"]
    if not pairs:
        raise DndxError(
            f"{store} has no ground truth that was made from a reference frame. Make it with "
            "`dndx ground-truth`, or leave the store out to work on simulated pairs."
        )
    return [Job(pair.label, partial(_graph, store, pair)) for pair in pairs]


def _graph(store: Store, pair: StoredPair) -> Delayed:
    frames, found = frame_pair(store, pair.references[0], pair.noisy), pair.summary
    sensor = task(
        "table2", NoiseModel, frames.cfa, pair.noisy.shape, found.noise, frames.noisy_clip
    )
    grid = block_grid(pair.noisy.shape, frames.cfa.period)
    blocks = map_blocks("table2", _rows, grid, [frames.reference, frames.noisy], sensor, pair)
    return task("table2", _statistics, blocks)


def _rows(
    box: Box, readers: list[Reader], sensor: NoiseModel, pair: StoredPair
) -> dict[str, ResidualSums]:
    nominal_gain = Pair(pair.noisy, pair.references).nominal_gain
    reference, noisy = readers
    ablation = Ablation(reference, noisy, pair.flags, box, sensor, pair.summary, nominal_gain)
    return residual_rows(ablation, pair.ground_truth)


def _statistics(blocks: Blocks) -> Figures:
    sums = blocks.in_order()
    rows = {row: total([block[row] for block in sums]).statistics() for row in sums[0]}
    if np.isnan([row["variance"] for row in rows.values()]).any():
        raise DndxError("it has too few valid pixels, and is left out. `dndx info` says why.")
    return rows


@dataclass
class ValidationResult:
    """The result of each experiment that was run, by its name."""

    results: dict[str, xr.Dataset] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)

    __repr__ = short_repr


def validate(
    out: str | Path | None = None,
    *,
    only: Sequence[str] = (),
    store: Location | None = None,
    trials: int = 100,
    pictures: Sequence[str | Path] = (),
    shape: tuple[int, int] = (512, 768),
    blur: float = 0.9,
    seed: int = 0,
) -> ValidationResult:
    """Rerun the experiments of the paper: its Figure 5, Table 2 and Figure 7.

    Parameters
    ----------
    out : str or path, optional
        A folder for the tables and plots.
    only : sequence of {"figure5", "table2", "figure7"}
        Run only these.
    store : str or path, optional
        Make Table 2 from the pairs of this store. By default nothing else is then run.
    trials : int
        Simulated scenes for each level of noise.
    pictures : sequence of paths
        Images to take as scenes, in turn. By default the scenes are procedural.
    shape : (int, int)
        Sensor pixels in a trial.
    blur : float
        The σ of the lens, in pixels.
    seed : int
        The same seed gives the same figures.

    Returns
    -------
    ValidationResult
        The `results`, a dataset for each experiment by its name, and the `failures`.

    Examples
    --------
    >>> bias = validate(only=["figure7"]).results["figure7"]
    >>> round(float(bias.clipped_mean.sel(latent=1)), 3)
    0.955
    """
    chosen = _chosen(only, has_store=store is not None)
    planned = _trials(trials, pictures, shape, Sensor(blur=blur, clip_at_black=True), seed)
    jobs = {
        "figure5": [_job(trial, trial.figure5) for trial in planned],
        "table2": ablation_jobs(Store.open(store)) if store is not None else _table2_jobs(planned),
    }
    folder = None if out is None else _for_results(out)
    validation = ValidationResult()
    for name in chosen:
        if name == "figure7":
            result = clipping_bias(seed)
        else:
            outcome = run_jobs(name, jobs[name])
            validation.failures += outcome.failures
            if not outcome.results:
                continue
            average = average_figure5 if name == "figure5" else average_table2
            result = average(list(outcome.results.values()))
        validation.results[name] = result
        if folder is not None:
            # Real pairs have their own file, so that one folder holds both columns of the paper.
            stem = f"{name}-store" if name == "table2" and store is not None else name
            _WRITERS[name](result, folder / f"{stem}.csv")
    return validation


def _chosen(only: Sequence[str], *, has_store: bool) -> list[str]:
    names = [only] if isinstance(only, str) else only or (["table2"] if has_store else _WRITERS)
    if unknown := [name for name in names if name not in _WRITERS]:
        raise UsageError(f"{unknown[0]!r} is no experiment. Choose among {', '.join(_WRITERS)}.")
    if has_store and "table2" not in names:
        raise UsageError("Only table2 is made from a store. Ask for it, or leave the store out.")
    return [name for name in _WRITERS if name in names]


def _trials(
    count: int, pictures: Sequence[str | Path], shape: tuple[int, int], sensor: Sensor, seed: int
) -> list[Trial]:
    check_simulated_shape(shape)
    check_limits(trials=count, seed=seed)
    if min(shape) < _SMALLEST_SIDE:
        raise UsageError(
            f"A trial of {shape[0]}x{shape[1]} pixels is too small. Give sides of {_SMALLEST_SIDE} "
            "or more."
        )
    # Absolute, since workers may have another working folder.
    listed = [pictures] if isinstance(pictures, str | Path) else pictures
    paths = [Path(picture).absolute() for picture in listed]
    for path in paths:
        read_picture(path)  # so that a bad file fails once, and before the work
    return [
        Trial(paths[n % len(paths)] if paths else "photograph", shape, sensor, (seed, n))
        for n in range(count)
    ]


def _table2_jobs(trials: list[Trial]) -> list[Job]:
    noises = spread_noise(len(trials))
    return [_job(t, t.table2, *noise) for t, noise in zip(trials, noises, strict=True)]


def _job(trial: Trial, method: Any, *arguments: Any) -> Job:
    name = method.__name__
    picture = f" ({trial.scene})" if isinstance(trial.scene, Path) else ""
    label = f"{name}, trial {trial.seed[1] + 1}{picture}"
    return Job(label, partial(task, name, method, *arguments))


def _for_results(out: str | Path) -> Path:
    folder = make_folder(out)
    if (folder / METADATA).exists():
        raise UsageError(
            f"{folder} is a store, and no place for tables and plots. To make Table 2 from its "
            "pairs, give it as --store."
        )
    return folder
