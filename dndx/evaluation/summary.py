"""Means over crops, with the uncertainty that comes from having shot only so many scenes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from dndx.errors import UsageError
from dndx.evaluation.protocol import BASELINE
from dndx.evaluation.scoring import METRICS
from dndx.kernels.types import Array

GROUP_LABELS = ("ratio", "iso", "camera", "scene")

_RESAMPLES = 2000
_CONFIDENCE = 0.95
_BINS_A_DECADE = 4
# Nominal shutter speeds put a ratio of 100 anywhere from 96 to 107; 250 and 300 stay apart.
_SAME_RATIO = 1.15
_CELL = ("denoiser", "applied_on", "evaluated_on")


def summarise(scores: xr.Dataset) -> xr.Dataset:
    """Over (metric, denoiser, applied_on, evaluated_on), from what `open_scores` gives.

    `mean` over `crops` crops lies between `low` and `high` with 95% confidence. `gap` is the mean
    difference to the best denoiser of the row, on the crops that both have: where `gap_high` is
    below 0, the best one's lead is real. Intervals are NaN with fewer than two scenes.
    """
    stacked = scores[list(METRICS)].to_dataarray("metric").transpose("metric", *_CELL, "crop")
    values = stacked.values
    scenes = scene_numbers(scores)
    mean, margin, crops = mean_and_margin(values, scenes)
    # Only a denoiser with a score on every crop that any has can be the best.
    is_rival = (scores["denoiser"].values != BASELINE)[:, None, None] & (crops > 0)
    is_rival &= crops[0] == np.where(is_rival[0], crops[0], 0).max(axis=0, initial=0)
    # Corrected scores lack the crops where a denoiser did best, so their means rank nothing.
    merit = np.where(is_rival, mean[[0, 1, 0]], -np.inf)
    best = merit.argmax(axis=1, keepdims=True)
    is_best = is_rival & (np.arange(values.shape[1])[:, None, None] == best)
    leader = np.take_along_axis(values, best[..., None], axis=1)
    leader[~is_best.any(axis=1, keepdims=True)] = np.nan
    gap, gap_margin, _ = mean_and_margin(values - leader, scenes)
    figures = {"mean": mean, "low": mean - margin, "high": mean + margin, "crops": crops}
    figures |= {"gap": gap, "gap_low": gap - gap_margin, "gap_high": gap + gap_margin}
    dims = ("metric", *_CELL)
    return xr.Dataset(
        {name: (dims, figure) for name, figure in {**figures, "is_best": is_best}.items()},
        {dim: stacked[dim].values for dim in dims},
        scores.attrs,
    )


def summarise_by(scores: xr.Dataset, label: str) -> xr.Dataset:
    """`summarise` for each of the `groups`, along a dimension named `label`."""
    found = groups(scores, checked_labels(label)[0])
    summaries = [summarise(scores.isel(crop=members)) for members in found.values()]
    return xr.concat(summaries, label).assign_coords({label: list(found)})


def groups(scores: xr.Dataset, label: str) -> dict[Any, Array]:
    """The positions of the crops for each value of a label. Near ratios go by their median."""
    values, found = scores[label].values, {}
    waiting = sorted(set(values.tolist()))
    while waiting:
        if label == "ratio":
            members = (values >= waiting[0]) & (values <= waiting[0] * _SAME_RATIO)
            found[float(f"{np.median(values[members]):.3g}")] = np.flatnonzero(members)
        else:
            members = values == waiting[0]
            found[waiting[0]] = np.flatnonzero(members)
        waiting = waiting[len(set(values[members])) :]
    return found


def checked_labels(labels: str | Iterable[str]) -> list[str]:
    asked = [labels] if isinstance(labels, str) else list(labels)
    if not set(asked) <= set(GROUP_LABELS):
        raise UsageError(f"Scores cannot be grouped by {asked}. Choose among {GROUP_LABELS}.")
    return asked


def scene_numbers(scores: xr.Dataset) -> Array:
    return np.asarray(np.unique(scores["scene"].values.astype(str), return_inverse=True)[1])


def by_noise_level(scores: xr.Dataset) -> xr.Dataset:
    """Means over (denoiser, applied_on, evaluated_on, sigma): the paper's Figure 9.

    Crops are binned by the σ of their raw residual, four bins a decade; `crops` counts them.
    """
    bins = np.floor(_BINS_A_DECADE * np.log10(np.fmax(scores["sigma"].values, 1e-9)))
    steps, members = np.unique(bins, return_inverse=True)
    dims, variables = (*_CELL, "sigma"), {}
    for name in METRICS:
        sums, counts = _totals(scores[name].transpose(*_CELL, "crop").values, members)
        variables[name] = dims, _ratio(sums, counts)
        variables.setdefault("crops", (dims, counts.astype(int)))
    edges = {"sigma_low": 0, "sigma": 0.5, "sigma_high": 1}
    coordinates = {n: ("sigma", 10 ** ((steps + at) / _BINS_A_DECADE)) for n, at in edges.items()}
    return xr.Dataset(variables, {d: scores[d].values for d in _CELL} | coordinates, scores.attrs)


def mean_and_margin(values: Array, scenes: Array) -> tuple[Array, Array, Array]:
    """The mean along the last axis, half the width of its interval, and the count.

    Crops of a scene are alike, so whole scenes are resampled. With the few scenes of a typical
    shoot the percentiles of the resamples are much too close; their standard deviation, times
    Student's t, keeps its promise.
    """
    sums, counts = _totals(values, scenes)
    margin = np.full(values.shape[:-1], np.nan)
    for cell in np.ndindex(margin.shape):
        present = np.flatnonzero(counts[cell])
        if (n := len(present)) > 1:
            drawn = np.random.default_rng(0).choice(present, (_RESAMPLES, n))
            means = sums[cell][drawn].sum(axis=1) / counts[cell][drawn].sum(axis=1)
            margin[cell] = (
                stdtrit(n - 1, (1 + _CONFIDENCE) / 2) * means.std() * np.sqrt(n / (n - 1))
            )
    return _ratio(sums.sum(axis=-1), counts.sum(axis=-1)), margin, counts.sum(axis=-1).astype(int)


def _totals(values: Array, numbers: Array) -> tuple[Array, Array]:
    """Sum and count of the known values in each group, along the last axis."""
    known, member = ~np.isnan(values), np.eye(numbers.max(initial=0) + 1)[numbers]
    return np.where(known, values, 0) @ member, known @ member


def _ratio(sums: Array, counts: Array) -> Array:
    return np.asarray(sums / np.where(counts, counts, np.nan))
