"""References of several exposures: each is matched alone, and counts by how little noise it has.

A prediction counts only where it is valid, so each exposure serves where it does not clip.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dndx.graphs.frames import Reader
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.truth import matched
from dndx.truth.methods import FitResult, PairInputs, Predicted, Prediction


def plan(
    exposures: Sequence[Sequence[int]], level: float, inputs: Sequence[PairInputs], model: Delayed
) -> Delayed:
    """As `matched.plan`. `exposures` hold the places of equal references among the `inputs`, and
    their noise is compared at the noisy frame's mean `level`."""
    plans = [matched.plan([inputs[j] for j in places], model) for places in exposures]
    return task("match_kernels", _weighted, plans, exposures, level)


@dataclass(frozen=True)
class _Weighted:
    prediction: Prediction
    fit: FitResult
    factor: float

    def predict(self, references: Sequence[Reader], noisy: Array, box: Box) -> Predicted:
        means, flags, weight = self.prediction.predict(references, noisy, box)
        return Predicted(means, flags, np.multiply(self.factor, weight, dtype=np.float32))


def _weighted(
    plans: Sequence[Sequence[Prediction]], exposures: Sequence[Sequence[int]], level: float
) -> list[Prediction]:
    """The weights are inverse variances, and the noisiest reference has 1."""
    found = [(p, places) for plan, places in zip(plans, exposures, strict=True) for p in plan]
    variances = [_variance_of_one(prediction.fit, level) for prediction, _ in found]
    weighted: list[Prediction] = []
    for (prediction, places), variance in zip(found, variances, strict=True):
        factor, members = max(variances) / variance, prediction.fit.references
        references = tuple(places[j] for j in members)
        fit = replace(prediction.fit, references=references, weight=factor * len(members))
        weighted.append(_Weighted(prediction, fit, factor))
    return weighted


def _variance_of_one(fit: FitResult, level: float) -> float:
    """The median over the channels, as the gain of one that clips everywhere is unknown."""
    variance = np.median(noise_variance(max(level, 0), *fit.noise_error.clip(0).T))
    return float(variance) * len(fit.references) + 1e-20
