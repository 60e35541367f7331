"""The user's own metrics, and how tasks reach them."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from dndx.denoisers.user.parts import parts_of
from dndx.denoisers.user.turns import one_at_a_time
from dndx.errors import DndxError, UsageError
from dndx.evaluation.scoring import CropPixels
from dndx.graphs.tasks import Delayed, HasLazyFields
from dndx.kernels.types import Array
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec
from dndx.pipeline.scoring.score_dataset import latest_metrics, score_dataset
from dndx.pipeline.scoring.stored_scores import ScoreTables
from dndx.records.scoring import CropScore, OwnScore
from dndx.store.results import fingerprint

Metrics: TypeAlias = Mapping[str, str | Callable[[Array, Array, Array], float]]


class MetricFault(DndxError):
    """It costs the crop this metric, and no other score."""


@dataclass(frozen=True)
class OwnMetric(HasLazyFields):
    name: str
    version: str
    time: float  # since when this version has been the latest
    function: Delayed  # it travels to the workers as a denoiser does

    def is_in(self, row: CropScore) -> bool:
        own = row.own.get(self.name)
        return own is not None and (own.version, own.time) == (self.version, self.time)

    def score(self, pixels: CropPixels, space: str, estimate: Array) -> OwnScore:
        values = {}
        for evaluated_on, arrays in pixels.compared(space, estimate).items():
            with self.function.opened() as function, one_at_a_time():
                try:
                    value = float(function(*map(np.array, arrays)))  # It may write to the copies.
                except Exception as error:
                    raise MetricFault(
                        f"the metric {self.name} failed on {evaluated_on} with {error!r}. It gets "
                        "estimate, truth and valid, each (channel, y, x), and gives a number, or "
                        "NaN where it does not apply."
                    ) from error
            values[evaluated_on] = value if np.isfinite(value) else np.nan
        return OwnScore(self.version, self.time, **values)


def own_metrics(metrics: Metrics | None, stored: ScoreTables) -> list[OwnMetric]:
    if not isinstance(metrics or {}, Mapping):
        raise UsageError("Give the metrics by their names, as in metrics={'mae': function}.")
    latest, found = latest_metrics(stored), []
    for name, given in (metrics or {}).items():
        taken = {*score_dataset([], {}).variables, "uncorrected", "metric"}
        if not isinstance(name, str) or not name.strip() or name in taken:
            raise UsageError(f"{name!r} cannot name a metric, as scores have it. Choose another.")
        if not callable(given) and ":" not in str(given):
            raise UsageError(f"The metric {name} is {given!r}. Give a function or module:function.")
        try:
            # Wrapped, or a module of PyTorch would be taken for a denoising network.
            spec = DenoiserSpec(partial(given) if callable(given) else given)
        except DndxError as error:
            raise type(error)(str(error).replace("denoiser", "metric", 1)) from error
        version, before = fingerprint(parts_of(spec.denoiser, given)), latest.get(name)
        since = before.time if before and before.version == version else time.time()
        found.append(OwnMetric(name, version, since, spec.serialized))
    return found
