"""Means over crops, with the uncertainty that comes from having shot only so many scenes."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from dndx.errors import UsageError
from dndx.evaluation.comparable import DIMS, RANKINGS, comparable, corrected_allowance, metric_names
from dndx.evaluation.protocol import BASELINE
from dndx.kernels.types import Array

GROUP_LABELS = ("ratio", "iso", "camera", "scene")

_RESAMPLES = 2000
_CONFIDENCE = 0.95
_BINS_A_DECADE = 4
# Nominal shutter speeds put a ratio of 100 anywhere from 96 to 107; 250 and 300 stay apart.
_SAME_RATIO = 1.15
_CELL = DIMS[:-1]
_LABELS_USED = (*_CELL, "scene", "truth_error", "truth_error_srgb", "truth_limited", "uncorrected")
# A gap below the last digit of a table is no lead. A user's metric may rise or fall with quality.
_LEAST_LEAD = {"psnr": 0.01, "psnr_corrected": 0.01, "ssim": 1e-4}


def summarise(scores: xr.Dataset, rank_by: str = "psnr_corrected") -> xr.Dataset:
    """Over (metric, denoiser, applied_on, evaluated_on), from what `open_scores` gives.

    `mean` over `crops` crops lies between `low` and `high` with 95% confidence, which is NaN with
    one scene. `gap`, from `gap_low` to `gap_high`, is the difference to the denoiser that leads the
    row: by SSIM for SSIM, and by `rank_by` for both PSNRs. That one `is_best` if every gap exceeds
    its `gap_error`, and else each within it `is_tied`. Poor pairs alone give neither, and
    nor does a denoiser that `has_failed` on a crop. `truth_limited` and `uncorrected` count crops.
    """
    scores = comparable(scores)
    # xarray compares every label in each step, which would take most of the time.
    used = {n: (scores[n].dims, scores[n].values) for n in _LABELS_USED if n in scores.coords}
    bare = scores.drop_vars(list(scores.coords)).assign_coords(used)
    by_metric = {name: _figures(bare, name, rank_by) for name in metric_names(scores)}
    summary = xr.concat(by_metric.values(), "metric").assign_coords(metric=list(by_metric))
    # The plain PSNR names the same winner, so that the two never disagree.
    is_ranked = (summary["metric"].isin(RANKINGS)) & (by_metric[rank_by]["crops"] > 0)
    failed = scores.get("failed", xr.zeros_like(scores["psnr"], bool)).any("crop").values
    summary["has_failed"] = _CELL, failed
    for mark in ("is_best", "is_tied"):
        summary[mark] = summary[mark].where(~is_ranked, by_metric[rank_by][mark]) & ~failed
        if "verdict" in scores.coords and (scores["verdict"] == "poor").all():
            summary[mark][:] = False
    return summary.assign_attrs(scores.attrs)


def _figures(scores: xr.Dataset, metric: str, rank_by: str) -> xr.Dataset:
    values, scenes = scores[metric].values, scene_numbers(scores)
    mean, margin, crops = mean_and_margin(values, scenes)
    merit = _mean(scores[rank_by].values) if metric in RANKINGS else mean
    merit = np.where(np.isnan(merit), mean, merit)
    is_rival = (scores["denoiser"].values != BASELINE)[:, None, None] & (crops > 0)
    is_rival &= metric in _LEAST_LEAD
    merit = np.where(is_rival, merit, -np.inf)
    leads = is_rival & (merit == merit.max(axis=0, initial=-np.inf))
    leads &= leads.cumsum(axis=0) == 1
    of_leader = scores[[*RANKINGS, "ssim"]].where(xr.DataArray(leads, dims=_CELL))
    leader = of_leader.sum("denoiser", min_count=1)
    gaps = values - (leader[metric].values if metric in _LEAST_LEAD else np.nan)
    gap, gap_margin, _ = mean_and_margin(gaps, scenes)
    error = chance(gaps, gap_margin)
    if metric in RANKINGS and rank_by != "psnr":
        allowance = corrected_allowance(scores, scores, leader).transpose(*DIMS).values
        error = np.where(leads, 0, np.hypot(error, np.nan_to_num(_mean(allowance))))
    is_close = is_rival & (-gap <= np.maximum(error, _LEAST_LEAD.get(metric, 0)))
    is_alone = is_close.sum(axis=0) == 1
    limited = scores["truth_limited"].values if "truth_limited" in scores else False
    figures = {"mean": mean, "low": mean - margin, "high": mean + margin, "crops": crops}
    figures |= {"gap": gap, "gap_low": gap - gap_margin, "gap_high": gap + gap_margin}
    figures |= {"gap_error": error, "is_best": is_close & is_alone, "is_tied": is_close & ~is_alone}
    for name, holds in (("truth_limited", limited), ("uncorrected", scores["uncorrected"].values)):
        figures[name] = np.count_nonzero(holds & ~np.isnan(values), axis=-1)
    return xr.Dataset(
        {name: (_CELL, figure) for name, figure in figures.items()},
        {dim: scores[dim].values for dim in _CELL},
    )


def chance(gaps: Array, margin: Array) -> Array:
    """The `margin` of their mean; or, as one scene gives none, two standard errors over crops."""
    count = np.count_nonzero(~np.isnan(gaps), axis=-1)
    variance = _mean(np.square(gaps - _mean(gaps)[..., None]))
    return np.where(np.isnan(margin), 2 * np.sqrt(variance / np.maximum(count - 1, 1)), margin)


def summarise_by(scores: xr.Dataset, label: str, rank_by: str = "psnr_corrected") -> xr.Dataset:
    """`summarise` for each of the `groups`, along a dimension named `label`."""
    scores = comparable(scores)
    return summarise_groups(scores, label, groups(scores, checked_labels(label)[0]), rank_by)


def summarise_groups(
    scores: xr.Dataset, dim: str, members: Mapping[Any, Array], rank_by: str
) -> xr.Dataset:
    """Of `comparable` scores, with the positions of each group's crops."""
    summaries = [summarise(scores.isel(crop=crops), rank_by) for crops in members.values()]
    return xr.concat(summaries, dim).assign_coords({dim: list(members)})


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


def noise_bins(scores: xr.Dataset) -> dict[tuple[float, float], Array]:
    """The positions of the crops by the span of their raw σ, four bins a decade."""
    steps = np.floor(_BINS_A_DECADE * np.log10(np.fmax(scores["sigma"].values, 1e-9)))
    return {
        (10 ** (step / _BINS_A_DECADE), 10 ** ((step + 1) / _BINS_A_DECADE)): np.flatnonzero(
            steps == step
        )
        for step in np.unique(steps)
    }


def by_noise_level(scores: xr.Dataset) -> xr.Dataset:
    """Means over (denoiser, applied_on, evaluated_on, sigma): the paper's Figure 9.

    `crops` counts those in each of the `noise_bins`.
    """
    scores = comparable(scores)
    bins, members = noise_bins(scores), np.zeros(scores.sizes["crop"], int)
    for number, crops in enumerate(bins.values()):
        members[crops] = number
    dims, variables = (*_CELL, "sigma"), {}
    for name in metric_names(scores):
        sums, counts = (part[..., : len(bins)] for part in _totals(scores[name].values, members))
        variables[name] = dims, _ratio(sums, counts)
        variables.setdefault("crops", (dims, counts.astype(int)))
    low, high = np.reshape(list(bins), (-1, 2)).T
    edges = {"sigma_low": low, "sigma": np.sqrt(low * high), "sigma_high": high}
    coordinates = {name: ("sigma", values) for name, values in edges.items()}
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


def _mean(values: Array) -> Array:
    return _ratio(np.nansum(values, axis=-1), np.count_nonzero(~np.isnan(values), axis=-1))


def _ratio(sums: Array, counts: Array) -> Array:
    return np.asarray(sums / np.where(counts, counts, np.nan))
