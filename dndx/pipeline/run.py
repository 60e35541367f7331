"""From a source to stored ground truth."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from dndx.capture import Capture
from dndx.cluster.dashboard import one_run
from dndx.errors import Failure
from dndx.pipeline.calibrate.calibrate import calibrate
from dndx.pipeline.calibrate.camera_files import CameraSource
from dndx.pipeline.ingest.ingest import ingesting
from dndx.pipeline.truth.ground_truth import update_pairs
from dndx.records.printing import short_repr
from dndx.sources.listing import Source
from dndx.store.captures import read_captures
from dndx.store.pairs import StoredPair
from dndx.store.store import Location
from dndx.store.truth_options import TruthOptions, state_options
from dndx.truth.settings import Settings


@dataclass(frozen=True)
class RunResult:
    """The captures that were `added`, and the pairs that were `made` now or `kept` as they were."""

    added: list[Capture]
    made: list[StoredPair]
    kept: list[StoredPair]
    failures: list[Failure]
    redone: dict[str, str] = field(default_factory=dict)  # why, by label, of those made again

    __repr__ = short_repr


def run(
    source: Source,
    store: Location,
    *,
    method: str | None = None,
    camera_files: CameraSource | Iterable[CameraSource] = (),
    subtract_darks: bool | None = None,
    burst_frames: int | Literal["all"] | None = None,
    bracket: bool | None = None,
    settings: Settings | None = None,
    **options: Any,
) -> RunResult:
    """Make ground truth from raw files: `ingest`, `calibrate` and `make_ground_truth` in turn.

    A second run does only what is missing. A file or a pair that fails is named in the result, and
    the rest go on. The store remembers the options until you state another value.

    Parameters
    ----------
    source : path, URL, list of paths or pandas.DataFrame
        A folder of raw files in which each sub-folder is a scene, a catalog, or a public data set
        as downloaded.
    store : str or path
        The folder or URL of the store, which is made if need be.
    method : {"matched", "paper"}, optional
        The more accurate method, with which a store begins, or the paper's own method.
    camera_files : str, path or a list of them
        Camera files, or names of shipped cameras, to take the noise from instead of measuring it.
    subtract_darks : bool, optional
        Take the fixed pattern of the frames with the role "dark" off the frames of the pairs.
        A store begins with it.
    burst_frames : int or "all", optional
        So many frames of each burst get a truth from the others. A store begins with 1.
    bracket : bool, optional
        Every longer exposure of a scene is a reference, where it does not clip. A store begins
        without.
    settings : dict, optional
        Those of the method, as for `make_ground_truth`.
    **options
        Those of `ingest`. `prune=True` removes the captures that the source no longer lists,
        `forget` names remembered options to drop, and `encoding` is a catalog's. The rest are a
        catalog's columns, which then hold for every frame. They label it (`scene`, `name`,
        `camera`, `body`, `iso`, `exposure_time`, `f_number`, `role`), give its levels and colours
        (`cfa`, `black_level`, `white_level`, `clip_level`, `white_balance`, `xyz_to_camera`), or
        say how a bare array is laid out (`width`, `height`, `dtype`, `stride`, `offset`,
        `variable`).

    Returns
    -------
    RunResult
        The captures that were `added`, the pairs that were `made` now or `kept` as they were, and
        the `failures`. `redone` says why each stored pair that was made again had to be.

    See Also
    --------
    open_pairs, open_noise : Open what this stored.
    """
    stated = TruthOptions(method, subtract_darks, burst_frames, bracket, settings)
    stated.check()
    with one_run(), ingesting(source, store, **options) as (opened, ingested):
        if not read_captures(opened):
            return RunResult([], [], [], ingested.failures)
        state_options(opened, stated)
        calibrated = calibrate(opened, camera_files=camera_files)
        truth = update_pairs(opened)
    failures = dict.fromkeys([*ingested.failures, *calibrated.failures, *truth.failures])
    return RunResult(ingested.added, truth.made, truth.kept, list(failures), truth.redone)
