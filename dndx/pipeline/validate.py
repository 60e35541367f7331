"""Rerun the paper's experiments, one task a trial or block."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dndx.calibration.records import CameraNoise
from dndx.cluster.jobs import Job, run_jobs
from dndx.errors import DndxError, Failure, UsageError
from dndx.graphs.blocks import Blocks, block_grid, map_blocks
from dndx.graphs.frames import Reader
from dndx.graphs.tasks import Delayed, task, total
from dndx.kernels.geometry import Box
from dndx.kernels.motion import Motion
from dndx.limits import check_limits, check_simulated_shape
from dndx.pipeline.frames import corrected_pairs
from dndx.pipeline.simulate import make_folder
from dndx.records.printing import short_repr
from dndx.registration.align import align
from dndx.schema import LABELS
from dndx.simulation.options import Sensor
from dndx.simulation.scenes import read_picture
from dndx.sources.pairing import Pair
from dndx.store.groups import METADATA
from dndx.store.noise import read_noise
from dndx.store.openers import select_pairs, truth_ids
from dndx.store.pairs import StoredPair, read_truths
from dndx.store.store import Location, Store
from dndx.truth.gain import Gain, gain_graph
from dndx.truth.kernels.residual.statistics import ResidualSums
from dndx.truth.methods import NoiseModel, PairInputs
from dndx.validation.ablation import Ablation, FittedReference, residual_rows
from dndx.validation.cameras import clipping_bias, spread_noise
from dndx.validation.figures import (
    average_figure5,
    average_table2,
    table2_by_pair,
    write_figure5,
    write_figure7,
    write_table,
)
from dndx.validation.trial import Figures, Trial

_WRITERS = {"figure5": write_figure5, "table2": write_table, "figure7": write_figure7}
_SMALLEST_SIDE = 64


def _with_references(store: Store, filters: Mapping[str, Any]) -> list[StoredPair]:
    """A data set's own truth is left out, for it has no reference to correct."""
    pairs = select_pairs(store, filters)
    pairs = [pair for pair in pairs if pair.references and pair.references[0].role != "truth"]
    if not pairs:
        raise DndxError(
            f"{store} has no such ground truth that was made from a reference frame. Make it with "
            "`dndx ground-truth`, or leave the store out to work on simulated pairs."
        )
    return pairs


def _graph(store: Store, pair: StoredPair, cameras: Mapping[str, CameraNoise]) -> Delayed:
    """From all the frames that the stored truth was made of, and as it saw them."""
    used = replace(pair.parameters, defects=None)  # which the truth's flags leave out
    if not used.reference_noises and pair.noisy.camera not in cameras:
        raise DndxError("its camera has no calibration. Make it with `dndx calibrate`.")
    noises = used.reference_noises or [cameras[pair.noisy.camera].of(r) for r in pair.references]
    frames = [align(one) for one in corrected_pairs(store, pair.references, pair.noisy, None, used)]
    nominal = [Pair(pair.noisy, pair.references).nominal_gain_of(r) for r in pair.references]
    gains = [
        gain_graph(PairInputs(one, pair.summary.noise, noise, gain), 1.0)
        for one, noise, gain in zip(frames, noises, nominal, strict=True)
    ]
    first, shape = frames[0], pair.noisy.shape
    sensor = task("table2", NoiseModel, first.cfa, shape, pair.summary.noise, first.noisy_clip)
    read = [*(one.reference for one in frames), first.noisy]
    known = sensor, pair, gains, [one.motion for one in frames], nominal
    blocks = map_blocks("table2", _rows, block_grid(shape, first.cfa.period), read, *known)
    return task("table2", _statistics, blocks)


def _rows(
    box: Box,
    readers: list[Reader],
    sensor: NoiseModel,
    pair: StoredPair,
    gains: Sequence[Gain],
    motions: Sequence[Motion],
    nominal_gains: Sequence[float],
) -> dict[str, ResidualSums]:
    *references, noisy = readers
    shifts = [motion.shift for motion in motions]
    fitted = list(map(FittedReference, references, gains, shifts, nominal_gains))
    truth = pair.ground_truth.read(box) - pair.parameters.black_offset[:, None, None]
    return residual_rows(Ablation(fitted, noisy, pair.flags, box, sensor), truth)


def _labels(pairs: Sequence[StoredPair], among: Sequence[StoredPair]) -> dict[str, Any]:
    ids = truth_ids(pairs, among)
    labels = {name: [getattr(pair.noisy, name) for pair in pairs] for name in LABELS}
    labels["pair"] = [ids[pair.entry.slot] for pair in pairs]
    labels["method"] = [pair.method for pair in pairs]
    labels["references"] = [len(pair.references) for pair in pairs]
    return {name: ("pair", values) for name, values in labels.items()}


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
    **filters: Any,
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
    **filters
        Those of `open_pairs`, which choose among the pairs of `store`.

    Returns
    -------
    ValidationResult
        The `results`, a dataset for each experiment by its name, and the `failures`. A store also
        gives "table2_pairs", the table over (pair, steps) of which "table2" is the mean.

    Examples
    --------
    >>> bias = validate(only=["figure7"]).results["figure7"]
    >>> round(float(bias.clipped_mean.sel(latent=1)), 3)
    0.955
    """
    chosen = _chosen(only, has_store=store is not None)
    if store is None and (given := [name for name, value in filters.items() if value is not None]):
        raise UsageError(f"{given[0]} would choose among a store's pairs. Give the store too.")
    planned = _trials(trials, pictures, shape, Sensor(blur=blur, clip_at_black=True), seed)
    jobs = {
        "figure5": [_job(trial, trial.figure5) for trial in planned],
        "table2": _table2_jobs(planned),
    }
    if store is not None:
        opened = Store.open(store)
        pairs, cameras = _with_references(opened, filters), read_noise(opened)
        jobs["table2"] = [Job(p.label, partial(_graph, opened, p, cameras)) for p in pairs]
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
        if name == "table2" and store is not None:
            labels = _labels([pairs[index] for index in outcome.results], read_truths(opened))
            each = table2_by_pair(list(outcome.results.values())).assign_coords(labels)
            validation.results["table2_pairs"] = each
            if folder is not None:
                write_table(each, folder / "table2-pairs.csv")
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
