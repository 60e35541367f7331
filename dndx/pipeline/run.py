"""From a source to stored ground truth."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from dndx.capture import Capture
from dndx.errors import Failure
from dndx.pipeline.calibrate import CameraSource, calibrate
from dndx.pipeline.ground_truth import make_ground_truth
from dndx.pipeline.ingest import ingest
from dndx.sources.listing import Source
from dndx.store.captures import read_captures
from dndx.store.pairs import StoredPair
from dndx.store.store import Location, Store
from dndx.truth.graph import check_method


@dataclass(frozen=True)
class RunResult:
    """The captures that were `added`, and the pairs that were `made` now or `kept` as they were."""

    added: list[Capture]
    made: list[StoredPair]
    kept: list[StoredPair]
    failures: list[Failure]


def run(
    source: Source,
    store: Location,
    *,
    method: str = "matched",
    camera_files: CameraSource | Iterable[CameraSource] = (),
    **options: Any,
) -> RunResult:
    """`ingest`, `calibrate` and `make_ground_truth`. A second run does only what is missing.

    `options` are those of `ingest`. A file or a pair that fails is named in the result, and the
    rest go on.
    """
    check_method(method)
    ingested = ingest(source, store, **options)
    opened = Store.open(store)
    with opened.writing():
        if not read_captures(opened):
            return RunResult([], [], [], ingested.failures)
        calibrated = calibrate(opened, camera_files=camera_files)
        truth = make_ground_truth(opened, method=method)
    failures = dict.fromkeys([*ingested.failures, *calibrated.failures, *truth.failures])
    return RunResult(ingested.added, truth.made, truth.kept, list(failures))
