"""Score denoisers on a store's pairs. A second run does only what is new or changed."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dndx.cluster.dashboard import one_run
from dndx.cluster.jobs import Job, run_jobs
from dndx.denoisers.user.loading import temporary_imports
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import DndxError, Failure, UsageError, first_few
from dndx.evaluation.comparable import checked_ranking
from dndx.evaluation.conventions import DND, Convention
from dndx.evaluation.protocol import (
    BASELINE,
    SPACES,
    DenoiserFault,
    DenoiserRunner,
    checked_spaces,
    result_space,
    tile_margin,
)
from dndx.evaluation.summary import by_noise_level, checked_labels, summarise, summarise_by
from dndx.evaluation.table_files import TablePaths, table_paths, write_tables
from dndx.evaluation.tables import likely_faults
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.pipeline.output_folder import file_stems, local_folder
from dndx.pipeline.scoring.crops import (
    PairReader,
    crop_options,
    find_crops,
    keep_crops,
    sample,
    warn_of_missing_colour,
)
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec, Specs, denoiser_specs
from dndx.pipeline.scoring.own_metrics import MetricFault, Metrics, OwnMetric, own_metrics
from dndx.pipeline.scoring.probe import misreading
from dndx.pipeline.scoring.score_dataset import score_dataset, scored_pairs
from dndx.pipeline.scoring.stored_crops import CropSet
from dndx.pipeline.scoring.stored_scores import (
    Sample,
    ScoreTable,
    ScoreTables,
    read_all_scores,
    read_scores,
    remove_outdated_scores,
    remove_scores,
    stored_versions,
    write_scores,
)
from dndx.pipeline.truth.outdated import current_truth
from dndx.records.printing import short_repr
from dndx.records.scoring import Crop, CropScore
from dndx.store.labels import select
from dndx.store.openers import select_pairs
from dndx.store.pairs import StoredPair, read_truths
from dndx.store.store import Location, Store
from dndx.writing import escaped_name, make_folders, write_whole

logger = logging.getLogger(__name__)
# In dB and in SSIM: above what another order of float32 sums does, far below what a table shows.
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class BenchmarkResult:
    """What `benchmark` and `score` return.

    Attributes
    ----------
    scores : xarray.Dataset
        As `open_scores` gives it, in memory.
    computed, kept : int
        How many scores, each of one denoiser on one crop in one space, are new, and were reused.
    failures : list of Failure
        What could not be scored.
    reused : dict
        For each denoiser with reused scores, why it is known to be the same.
    rank_by : str
        The score by which `summary` names the best.
    """

    scores: xr.Dataset
    computed: int
    kept: int
    failures: list[Failure]
    reused: dict[str, str] = field(default_factory=dict)
    rank_by: str = "psnr_corrected"

    __repr__ = short_repr

    @property
    def summary(self) -> xr.Dataset:
        """Means over the same crops, with intervals, and paired gaps to the leader of each row."""
        return summarise(self.scores, self.rank_by)

    @property
    def by_noise_level(self) -> xr.Dataset:
        """Means by the σ of a crop's raw residual, four bins a decade: the paper's Figure 9."""
        return by_noise_level(self.scores)

    def by(self, label: str) -> xr.Dataset:
        """`summary` for each "ratio", "iso", "camera" or "scene", along that dimension."""
        return summarise_by(self.scores, label, self.rank_by)


@one_run()  # so that the dashboard shows failed jobs until the end
def benchmark(
    store: Location,
    denoisers: Specs = (),
    *,
    spaces: str | Iterable[str] = SPACES,
    crops: int | None = None,
    crop_size: int | None = None,
    seed: int | None = None,
    convention: str = "dnd",
    amplify: bool = False,
    keep_below_black: bool = False,
    whole_frame: bool | None = None,
    device: str | None = None,
    version: str | None = None,
    force: bool = False,
    forget: str | Iterable[str] = (),
    tables: TablePaths = (),
    by: str | Iterable[str] = (),
    rank_by: str = "psnr_corrected",
    only: str | Iterable[str] = (),
    metrics: Metrics | None = None,
    save_outputs: str | os.PathLike[str] | None = None,
    **filters: Any,
) -> BenchmarkResult:
    """Score denoisers, store the scores, and return them with all others on the same crops.

    A crop that fails is named in the result, and the rest go on. If all fail, nothing is changed.

    Parameters
    ----------
    store : str or path
        A store with ground truth. It is refused while a mask or a calibration is yet to be applied.
    denoisers : denoiser, list or dict
        One or several of what `dndx.denoisers.get` takes, or a dict of them by label.
    spaces : str or list of str
        Where to apply them, of "raw", "vst" and "srgb". A network is left out of a space whose
        number of channels it does not take.
    crops, crop_size, seed : int, optional
        How many crops a pair has, their side in sensor pixels, and the seed that places them.
        Each defaults to the store's last choice, at first 20, 512 and 0.
    convention : str
        The rules of scoring: "dnd", "sid", "eld", "pmn" or "sidd", or a name that a table shows.
        Scores under each are kept side by side, and this call returns those under its own.
    amplify : bool
        Multiply input and truth by the exposure ratio first, as "sid", "eld" and "pmn" do.
    keep_below_black : bool
        Do not clip the denoiser's input at 0.
    whole_frame : bool, optional
        Score whole frames and not crops. All but "dnd" do, unless crops are asked for.
    device : str, optional
        Where networks run, such as "cuda:0". The default is the CPU, and no other was tried.
    version : str, optional
        Your word for the state of your functions and modules. While it stays the same, their
        stored scores are reused unchecked. Without it, a crop of each pair is denoised to check.
    force : bool
        Score these denoisers anew, even if they are unchanged.
    forget : str or list of str
        Labels whose scores to delete, under every convention.
    tables : path or list of paths
        Files to write, ending in .csv, .md or .tex. The last is for a paper, and has only the
        `denoisers` and `spaces` of this call.
    by : str or list of str
        Add tables by "ratio", "iso", "camera" or "scene". Amplified scores have the first anyway.
    rank_by : {"psnr_corrected", "psnr"}
        The score that names the best. The plain PSNR stands in where there is no corrected one.
    only : str or list of str
        Return and table only these labels, beside the noisy input.
    metrics : dict, optional
        Your own, by name: a function or "module:function". `f(estimate, truth, valid)` gets three
        arrays (channel, y, x), once in raw and once in sRGB, and gives a number, or NaN where it
        does not apply. It is taken for this call's denoisers, and becomes a variable of `scores`.
    save_outputs : str or path, optional
        A folder for what this call's denoisers return, for which they run anew. A crop is
        LABEL/SPACE/SCENE/NAME_TOP_LEFT.npy, and holds (channel, y, x), or in sRGB (y, x, 3).
    **filters
        Those of `open_pairs`, such as `camera`, `scene`, `iso` and `name`. Without `split`, a
        source that has splits is scored on its test split. Without `verdict`, poor pairs are
        scored but enter no mean.

    Returns
    -------
    BenchmarkResult
        `scores`, `summary`, `by(label)`, `by_noise_level`, `computed`, `kept`, `reused` and
        `failures`.

    References
    ----------
    Plötz and Roth, "Benchmarking Denoising Algorithms with Real Photographs", CVPR 2017, section 6.
    """
    spaces, paths, labels = checked_spaces(spaces), table_paths(tables), checked_labels(by)
    rank_by, only = checked_ranking(rank_by), [only] if isinstance(only, str) else list(only)
    asks_for_crops = (crops, crop_size, seed) != (None, None, None)
    if asks_for_crops and (whole_frame or "whole-frame" in str(convention)):
        raise UsageError("Whole frames have no crops. Drop the options of one or the other.")
    rules = Convention.of(
        convention,
        amplify=amplify,
        keep_below_black=keep_below_black,
        whole_frame=False if asks_for_crops else whole_frame,
    )
    opened = Store.open(store)
    forgotten = _checked_forget(opened, forget)
    with temporary_imports():
        specs = denoiser_specs(denoisers, device, version)
        if save_outputs is not None and not specs:
            raise UsageError(
                "The store keeps no outputs. Name the denoisers whose outputs to save."
            )
        outputs = None if save_outputs is None else _Outputs.of(opened, local_folder(save_outputs))
        pairs = current_truth(opened, _pairs_to_score(opened, rules, filters))
        options = crop_options(opened, crops, crop_size, seed, quietly=rules.whole_frame)
        sets, new, failures = find_crops(opened, pairs, options, rules)
        readers = [PairReader(opened, chosen.pair, rules) for chosen in sets]
        warn_of_missing_colour(readers)
        cases = _cases(sets, readers, spaces)
        stored, versions = read_scores(opened, pairs, rules), stored_versions(opened)
        own = own_metrics(metrics, stored)
        new_job = partial(BenchmarkJob, opened, metrics=own)
        baseline = [new_job(chosen, None, space, stored) for chosen, space, _ in cases]
        jobs, tables_by_label = [], cache(partial(_tables_by_label, opened))
        for spec in specs:
            allowed, before = spec.spaces_among(spaces), versions.get(spec.name, [])
            taken = list(_cases_taken(spec, [case for case in cases if case[1] in allowed]))
            is_new = spec.version not in before
            if is_new and (refusal := misreading(opened, pairs, rules, spec, allowed)):
                failures.append(refusal)
                continue
            spec.find_version(before, partial(_probes, opened, tables_by_label, pairs, rules, spec))
            usable = {} if force or spec.name in forgotten else stored
            jobs += [
                new_job(chosen, spec, space, usable, outputs=outputs) for chosen, space in taken
            ]
        remove_scores(opened, forgotten & {spec.name for spec in specs})
        failures += _run("benchmark", jobs)
        is_failed = bool(specs) and not any(job.computed or job.kept for job in jobs)
        failures += _run("noisy input", baseline, write=not is_failed)

    if not is_failed:
        unnamed = forgotten - {spec.name for spec in specs}
        _finish_in_store(opened, new, jobs, baseline, unnamed, stored)
    current = _current_tables(opened, sets, specs, jobs + baseline)
    scores = _narrowed(score_dataset(sets, current, rules, filters=filters), only)
    if not is_failed:
        named = only or [spec.name for spec in specs] or scores["denoiser"].values
        chosen = {"denoiser": [BASELINE, *named], "applied_on": spaces}
        write_tables(scores, paths, labels, rank_by, chosen)
    reused = {
        s.name: s.why_the_same for s in specs if any(j.kept for j in jobs if j.name == s.name)
    }
    _log(scores, jobs, reused, own)
    computed, kept = sum(job.computed for job in jobs), sum(job.kept for job in jobs)
    return BenchmarkResult(scores, computed, kept, failures, reused, rank_by)


def _pairs_to_score(store: Store, rules: Convention, filters: dict[str, Any]) -> list[StoredPair]:
    matching = select_pairs(store, filters)
    pairs = scored_pairs(matching, rules, filters)
    if len(pairs) < len(matching):
        logger.info(
            "Scoring the %d of %d pairs that are meant for testing. --split chooses others.",
            *(len(pairs), len(matching)),
        )
    return pairs


def _narrowed(scores: xr.Dataset, only: Sequence[str]) -> xr.Dataset:
    if not only:
        return scores
    labels = scores["denoiser"].values.tolist()
    kept = select(labels, lambda label: {"denoiser": label}, {"denoiser": only}, "the scores")
    return scores.sel(denoiser=[label for label in labels if label in (BASELINE, *kept)])


def _checked_forget(store: Store, forget: str | Iterable[str]) -> set[str]:
    names = {forget} if isinstance(forget, str) else set(forget)
    if names and (unknown := names - (stored := stored_versions(store)).keys()):
        raise DndxError(
            f"{store} has no scores of {min(unknown)!r} to forget. It has {sorted(stored)}."
        )
    return names


def _cases(
    sets: Sequence[CropSet], readers: Sequence[PairReader], spaces: Sequence[str]
) -> list[tuple[CropSet, str, int]]:
    """Each pair with each space that it has, and its number of channels there."""
    cases = [
        (chosen, space, 3 if space == "srgb" else len(reader.cfa.channels))
        for chosen, reader in zip(sets, readers, strict=True)
        for space in spaces
        if space != "srgb" or reader.colour
    ]
    if not cases:
        raise DndxError("No camera here has the colour data for sRGB. Choose the space raw or vst.")
    return cases


def _cases_taken(
    spec: DenoiserSpec, cases: Sequence[tuple[CropSet, str, int]]
) -> Iterator[tuple[CropSet, str]]:
    counts = {channels for *_, channels in cases}
    taken = spec.channels_taken(counts)
    for count in sorted(counts - taken):
        places = {
            "sRGB" if space == "srgb" else chosen.pair.noisy.camera
            for chosen, space, channels in cases
            if channels == count
        }
        left_out = ", ".join(sorted(places))
        logger.warning("%s does not run on %d channels, so not on %s.", spec.name, count, left_out)
    return ((chosen, space) for chosen, space, channels in cases if channels in taken)


def _run(stage: str, jobs: Sequence[BenchmarkJob], *, write: bool = True) -> list[Failure]:
    due = [job for job in jobs if job.missing]
    outcome = run_jobs(
        stage, [Job(job.label, partial(job.graph, write=write), faults=_first_fault) for job in due]
    )
    for index, results in outcome.results.items():
        due[index].results = results
    return [*outcome.failures, *(failure for job in due for failure in job.failures())]


def _finish_in_store(
    store: Store,
    new: Sequence[CropSet],
    jobs: Sequence[BenchmarkJob],
    baseline: Sequence[BenchmarkJob],
    forgotten: set[str],
    stored: ScoreTables,
) -> None:
    """Only now, so that a call that fails leaves the store's crops and scores as they were."""
    remove_scores(store, forgotten)
    keep_crops(store, new)
    # Faults alone are noted only where they replace no score.
    if failed := [job for job in jobs if job.results and not job.table.scored()]:
        labels = stored_versions(store)
        for job in failed:
            is_current = labels.get(job.name, [])[-1:] == [job.table.record.version]
            if job.name not in labels or (is_current and job.table.index not in stored):
                write_scores(store, job.pair, job.table)
    if new or any(job.results for job in (*jobs, *baseline)):
        remove_outdated_scores(store)


def _current_tables(
    store: Store,
    sets: Sequence[CropSet],
    specs: Sequence[DenoiserSpec],
    jobs: Sequence[BenchmarkJob],
) -> ScoreTables:
    """Where this call's denoisers failed, the store may hold an earlier version's scores."""
    versions = {spec.name: spec.version for spec in specs}
    stored = read_scores(store, [chosen.pair for chosen in sets], sets[0].convention)
    tables = [
        table
        for table in stored.values()
        if versions.get(table.record.denoiser) in (None, table.record.version)
    ]
    tables += [job.table for job in jobs if job.results]
    return {table.index: table for table in tables}


def _log(
    scores: xr.Dataset,
    jobs: Sequence[BenchmarkJob],
    reused: dict[str, str],
    metrics: Sequence[OwnMetric],
) -> None:
    named = {BASELINE, *(job.name for job in jobs)}
    for name in (metric.name for metric in metrics if metric.name in scores):
        counts = scores[name].count(["applied_on", "evaluated_on", "crop"]).to_series()
        if lacking := [label for label in counts.index[counts == 0] if label not in named]:
            logger.warning("To get %s for %s, name them as denoisers.", name, first_few(lacking))
    for name, reason in reused.items():
        count = sum(job.kept for job in jobs if job.name == name)
        logger.info("Reused %d of the stored scores of %s, as %s.", count, name, reason)
    for name in dict.fromkeys(j.name for j in jobs if any(r.split_colours for r in j.results)):
        logger.warning("%s raised on a colour picture, so it got sRGB one colour at a time.", name)
    for fault in likely_faults(scores):
        logger.warning("%s", fault)


class CropResult(NamedTuple):
    row: CropScore
    sample: Sample | None = None
    split_colours: bool = False
    metric_faults: tuple[str, ...] = ()


class _Outputs(NamedTuple):
    folder: Path
    stems: dict[str, str]  # by the noisy frame's slot

    @classmethod
    def of(cls, store: Store, folder: Path) -> _Outputs:
        """Of all pairs, so that no name depends on a filter."""
        frames = {pair.noisy.slot: pair.noisy for pair in read_truths(store)}
        stems = file_stems((noisy.scene, noisy.name) for noisy in frames.values())
        return cls(folder, dict(zip(frames, stems, strict=True)))

    def path(self, label: str, space: str, pair: StoredPair, box: Box) -> Path:
        name = f"{self.stems[pair.noisy.slot]}_{box.top}_{box.left}.npy"
        return self.folder / escaped_name(label) / space / name


class BenchmarkJob:
    """One denoiser on the crops of one pair, in one space.

    Without a `spec`, the noisy input is scored. `results` are filled in once it has run.
    """

    def __init__(
        self,
        store: Store,
        chosen: CropSet,
        spec: DenoiserSpec | None,
        space: str,
        stored: ScoreTables,
        metrics: Sequence[OwnMetric] = (),
        outputs: _Outputs | None = None,
    ) -> None:
        name, version = (spec.name, spec.version or "") if spec else (BASELINE, "")
        self.name, self.pair, self.crops = name, chosen.pair, chosen.crops
        self.label = f"{name} on {chosen.pair.label} in {space}"
        self.results: list[CropResult] = []
        self._store, self._spec, self._metrics, self._outputs = store, spec, metrics, outputs
        self._before = ScoreTable.empty(chosen, name, version, space)
        if (table := stored.get(self._before.index)) and table.record.version == version:
            self._before = table
        rows = [] if outputs else self._before.record.crops
        done = {row.box for row in rows if not row.fault and all(m.is_in(row) for m in metrics)}
        self.missing = [crop for crop in self.crops if crop.box not in done]

    @property
    def computed(self) -> int:
        return len([result for result in self.results if result.row.fault is None])

    @property
    def kept(self) -> int:
        return len(self.crops) - len(self.missing)

    @property
    def table(self) -> ScoreTable:
        return self._before.extended(result.row for result in self.results)

    def graph(self, *, write: bool = True) -> Delayed:
        """It gives the `results`, and stores them unless every crop failed."""
        convention, space = self._before.convention, self._before.record.applied_on
        serialized = self._spec and self._spec.serialized
        reader = PairReader(self._store, self.pair, convention)
        shown = self.crops[0] if self._spec and convention == DND else None
        denoise = partial(task, "denoise", _score_crop, serialized, reader, space)
        results = []
        for crop in self.missing:
            path = self._outputs and self._outputs.path(self.name, space, self.pair, crop.box)
            if path:
                make_folders(path.parent)
            results.append(denoise(crop, crop is shown, self._metrics, path))
        store = self._store if write else None
        return task("store_scores", _store_results, store, self.pair, self._before, results)

    def failures(self) -> Iterator[Failure]:
        """One for each kind of fault, naming its crops."""
        numbers = {crop.box: number for number, crop in enumerate(self.crops, 1)}
        boxes: dict[str, list[Box]] = {}
        for result in self.results:
            for fault in filter(None, (result.row.fault, *result.metric_faults)):
                boxes.setdefault(fault, []).append(result.row.box)
        for fault, (first, *others) in boxes.items():
            place = f"crop {numbers[first]} (top {first.top}, left {first.left})"
            if others:
                place += " and " + ", ".join(str(numbers[box]) for box in others)
            yield Failure(f"{self.label}, {place}", fault)


def _first_fault(results: Sequence[CropResult]) -> str | None:
    return next((result.row.fault for result in results if result.row.fault), None)


def _score_crop(
    serialized: SerializedDenoiser | None,
    reader: PairReader,
    space: str,
    crop: Crop,
    is_shown: bool = False,
    metrics: Sequence[OwnMetric] = (),
    path: Path | None = None,
) -> CropResult:
    """Without a denoiser, score the noisy input itself."""
    if serialized is None:
        return _denoise_and_score(None, reader, space, crop, False, metrics, None)
    with serialized.opened() as denoiser:
        runner = DenoiserRunner(denoiser, reader.cfa, reader.capture.white_balance)
        try:
            return _denoise_and_score(runner, reader, space, crop, is_shown, metrics, path)
        except DenoiserFault as fault:
            logger.debug("The denoiser failed", exc_info=True)
            return CropResult(CropScore(crop.box, fault=str(fault)))


_TablesByLabel = dict[str, list[tuple[StoredPair, ScoreTable]]]


def _tables_by_label(store: Store) -> _TablesByLabel:
    """Those that hold a score, under every convention."""
    found: _TablesByLabel = {}
    for pair, table in read_all_scores(store, read_truths(store)):
        if table.scored():
            found.setdefault(table.record.denoiser, []).append((pair, table))
    return found


def _probes(
    store: Store,
    tables_by_label: Callable[[], _TablesByLabel],
    pairs: Sequence[StoredPair],
    convention: Convention,
    spec: DenoiserSpec,
) -> list[Job]:
    """Each tells whether a stored crop scores as before: one for each table that this call will
    show, or else for any one table, to tell whether the others may stay."""

    def graph(pair: StoredPair, table: ScoreTable) -> Delayed:
        reader, row = PairReader(store, pair, table.convention), table.rows[table.scored()[0]]
        space = table.record.applied_on
        return task("probe", _scores_as_before, spec.serialized, reader, space, row)

    slots = {pair.entry.slot for pair in pairs}
    stored = tables_by_label().get(spec.name, [])
    shown = [(p, t) for p, t in stored if t.convention == convention and p.entry.slot in slots]
    cheapest = sorted(stored, key=lambda each: each[1].convention.whole_frame)[:1]
    return [Job(pair.label, partial(graph, pair, table)) for pair, table in shown or cheapest]


def _scores_as_before(
    serialized: SerializedDenoiser, reader: PairReader, space: str, before: CropScore
) -> bool:
    now = _score_crop(serialized, reader, space, reader.measure(before.box)[0]).row
    new, old = ([(on.psnr, on.ssim) for on in (row.raw, row.srgb)] for row in (now, before))
    return bool(np.allclose(new, old, rtol=0, atol=_TOLERANCE, equal_nan=True))


def _denoise_and_score(
    runner: DenoiserRunner | None,
    reader: PairReader,
    space: str,
    crop: Crop,
    is_shown: bool,
    metrics: Sequence[OwnMetric],
    path: Path | None,
) -> CropResult:
    def run(noisy: Array, sigma: Array | float) -> Array:
        return runner.run(space, noisy, reader.noise, sigma) if runner else noisy

    form, shown = result_space(runner.denoiser if runner else None, space), None
    if form == "srgb" and not reader.colour:
        raise DenoiserFault("returns sRGB, and this camera has no colour data to judge that by")
    if reader.convention.whole_frame:
        frame, margin = reader.whole_frame(), tile_margin(runner.denoiser) if runner else 0
        with frame.denoised(space, form, crop, run, margin) as part:
            scores = frame.score(form, part)
            # Only these need the whole frame in memory.
            if metrics or path:
                estimate = part(Box.whole(reader.capture.shape))
            if metrics:
                pixels = reader.pixels(crop.box)
    else:
        pixels = reader.pixels(crop.box)
        estimate = run(pixels.input(space), crop.sigma_srgb if space == "srgb" else crop.sigma)
        shown = sample(reader, crop.box, pixels, form, estimate) if is_shown else None
        scores = pixels.score(form, estimate)
    if path:
        write_whole(path, partial(_save, estimate))
    own, faults = {}, []
    for metric in metrics:
        try:
            own[metric.name] = metric.score(pixels, form, estimate)
        except MetricFault as fault:
            faults.append(str(fault))
    row = CropScore(crop.box, *scores, seconds=runner.seconds if runner else 0.0, own=own)
    return CropResult(row, shown, bool(runner and runner.split_colours), tuple(faults))


def _save(estimate: Array, path: Path) -> None:
    with path.open("wb") as file:  # Given a name, NumPy would add to it.
        np.save(file, estimate)


def _store_results(
    store: Store | None, pair: StoredPair, before: ScoreTable, results: Sequence[CropResult]
) -> list[CropResult]:
    if store and any(result.row.fault is None for result in results):
        shown = next((result.sample for result in results if result.sample), None)
        write_scores(store, pair, before.extended(result.row for result in results), shown)
    return [result._replace(sample=None) for result in results]
