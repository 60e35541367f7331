"""Whether a denoiser is still the one whose scores a store holds under its label.

A digest or a version that the user states tells at once. Of a function nothing does, since it may
read any file or variable, so it is probed: one stored crop of each pair and space is denoised
again, and must score what it scored.
"""

import logging
from collections.abc import Sequence
from functools import partial

import numpy as np

from dndx.cluster.jobs import Job, run_jobs
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.evaluation.conventions import Convention
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.pipeline.scoring.crops import PairReader
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec
from dndx.pipeline.scoring.jobs import score_crop
from dndx.pipeline.scoring.stored_scores import (
    CropScore,
    ScoreTable,
    read_all_scores,
    stored_versions,
)
from dndx.store.pairs import StoredPair, read_pairs
from dndx.store.results import fingerprint
from dndx.store.store import Store

logger = logging.getLogger(__name__)

# In dB and in SSIM: above what another order of float32 sums does, far below what a table shows.
_TOLERANCE = 1e-5

_Stored = tuple[StoredPair, ScoreTable]


def find_version(
    store: Store, spec: DenoiserSpec, pairs: Sequence[StoredPair], convention: Convention
) -> None:
    """Set `spec.version` to the stored one if the denoiser is the same, and else to another."""
    versions = stored_versions(store).get(spec.name, [])
    if not versions or spec.version == versions[-1]:
        is_same = bool(versions)
    # A built-in method's digest also changes with a new release that computes what the old did.
    elif spec.version is None or spec.is_built_in:
        is_same = _scores_as_before(store, spec, _probes(store, spec.name, pairs, convention))
        spec.why_the_same = "it scores as before on a stored crop of each pair"
    else:
        is_same = False
    if versions and not is_same:
        logger.info("%s is not known to be what it was, so it is scored anew.", spec.name)
    spec.version = versions[-1] if is_same else spec.version or fingerprint("probed", versions)


def _probes(
    store: Store, name: str, pairs: Sequence[StoredPair], convention: Convention
) -> list[_Stored]:
    """The tables that this call will show; else any one, to tell whether the others may stay."""
    slots = {pair.entry.slot for pair in pairs}
    stored = [
        (pair, table)
        for pair, table in read_all_scores(store, read_pairs(store))
        if table.denoiser == name and table.scored()
    ]
    shown = [(p, t) for p, t in stored if t.convention == convention and p.entry.slot in slots]
    return shown or sorted(stored, key=lambda each: each[1].convention.whole_frame)[:1]


def _scores_as_before(store: Store, spec: DenoiserSpec, probes: Sequence[_Stored]) -> bool:
    def graph(pair: StoredPair, table: ScoreTable) -> Delayed:
        reader, box = PairReader(store, pair, table.convention), table.scored()[0]
        return task("probe", _score_again, spec.serialized, reader, table.applied_on, box)

    # One alone first, which nearly always finds a change.
    for batch in (probes[:1], probes[1:]):
        jobs = [Job(pair.label, partial(graph, pair, table)) for pair, table in batch]
        rows = run_jobs("probe", jobs).results
        for index, (_, table) in enumerate(batch):
            if index not in rows or not _agree(rows[index], table.rows[table.scored()[0]]):
                return False
    return bool(probes)


def _score_again(
    serialized: SerializedDenoiser, reader: PairReader, space: str, box: Box
) -> CropScore:
    return score_crop(serialized, reader, space, reader.measure(box)[0]).row


def _agree(*rows: CropScore) -> bool:
    now, before = ([(score.psnr, score.ssim) for score in row.scores] for row in rows)
    return bool(np.allclose(now, before, rtol=0, atol=_TOLERANCE, equal_nan=True))
