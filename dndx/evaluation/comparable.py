"""The scores that may stand side by side: on the same crops, and corrected alike."""

from typing import cast

import numpy as np
import xarray as xr

from dndx.errors import UsageError
from dndx.evaluation.protocol import BASELINE
from dndx.evaluation.scoring import METRICS
from dndx.kernels.types import Array

DIMS = ("denoiser", "applied_on", "evaluated_on", "crop")
RANKINGS = ("psnr_corrected", "psnr")
# The variables of `open_scores` that are no metric of a user's.
BUILT_IN_VARIABLES = (*METRICS, "seconds", "failed", "truth_limited", "correction_revision")

# A denoiser that would leave the others less than this share of their crops gets no mean.
_LEAST_SHARE = 0.5
# The share of a correction by which a gap may be off; see benchmarks/corrected_psnr.py.
_CORRECTION_ERROR = {"raw": 0.1, "srgb": 0.2}


def checked_ranking(rank_by: str) -> str:
    if rank_by not in RANKINGS:
        raise UsageError(f"Scores cannot be ranked by {rank_by!r}. Choose among {RANKINGS}.")
    return rank_by


def metric_names(scores: xr.Dataset) -> list[str]:
    """The built-in ones, and then the user's."""
    own = (str(name) for name, values in scores.items() if set(values.dims) == set(DIMS))
    return [*METRICS, *(name for name in own if name not in (*BUILT_IN_VARIABLES, "uncorrected"))]


def in_means(scores: xr.Dataset) -> xr.Dataset:
    """The crops that means are taken over. Whoever selected none of those has asked for others."""
    if "in_means" in scores.coords and scores["in_means"].any():
        return scores.isel(crop=scores["in_means"].values)
    return scores


def is_sound(scores: xr.Dataset) -> xr.DataArray:
    """Where there is a score. Earlier releases also stored those of a faulty output."""
    known = scores["psnr"].notnull()
    return known & (scores["likely_fault"] == "") if "likely_fault" in scores.coords else known


def comparable(scores: xr.Dataset) -> xr.Dataset:
    """What `open_scores` gives, with NaN for each score that enters no mean.

    Of all that are evaluated in one space, either each has a score on a crop or none has. Where
    one lacks the corrected PSNR, the plain one stands in for all, and `uncorrected` is true.
    Dropping such a crop would punish the denoiser that came nearest to the truth.
    """
    if "uncorrected" in scores:
        return scores
    scores = in_means(scores).compute(scheduler="synchronous").transpose(*DIMS)
    is_rival = scores["denoiser"].values != BASELINE
    known = is_sound(scores).values
    by_space = [_on_common_crops(known[:, :, i], is_rival) for i in range(known.shape[2])]
    counted = xr.DataArray(np.stack(by_space, axis=2), dims=DIMS)
    kept = {name: scores[name].where(counted) for name in metric_names(scores)}
    cells = ["denoiser", "applied_on"]
    for name in metric_names(scores)[len(METRICS) :]:
        # A user's metric is on the same crops too, or not in the table.
        kept[name] = kept[name].where((kept[name].notnull() == counted).all("crop"))
    lacking = (counted & kept["psnr_corrected"].isnull()).any(cells)
    if "correction_revision" in scores:
        rivals = counted & (scores["denoiser"] != BASELINE)
        revisions = scores["correction_revision"]
        newest = revisions.where(rivals, 0).reduce(np.max, cells, initial=0)
        lacking |= (rivals & (revisions != newest)).any(cells)
    has_any = (counted & ~lacking).any([*cells, "crop"])
    kept["psnr_corrected"] = kept["psnr"].where(lacking, kept["psnr_corrected"]).where(has_any)
    return scores.assign(kept).assign(uncorrected=counted & lacking).transpose(*DIMS)


def truth_allowance(scores: xr.Dataset, first: xr.Dataset, second: xr.Dataset) -> xr.DataArray:
    """On each crop, the gap in plain PSNR that the truth's error could explain; NaN if unknown.

    That error counts against a denoiser that does not share it, and not against one that does.
    """
    if "truth_error" not in scores.coords:
        return first["psnr"] * np.nan
    error = scores["truth_error_srgb"].where(
        scores["evaluated_on"] == "srgb", scores["truth_error"]
    )
    ratio = 1 + error * 10 ** (np.maximum(first["psnr"], second["psnr"]) / 10)
    return cast(xr.DataArray, 10 * np.log10(ratio))


def corrected_allowance(scores: xr.Dataset, first: xr.Dataset, second: xr.Dataset) -> xr.DataArray:
    """The same for a gap in corrected PSNR, of `comparable` scores."""
    one, other = (each["psnr_corrected"] - each["psnr"] for each in (first, second))
    largest = np.maximum(np.maximum(abs(one), abs(other)), abs(one - other))
    spaces = scores["evaluated_on"]
    share = spaces.copy(data=np.vectorize(_CORRECTION_ERROR.get)(spaces.values))
    plain = truth_allowance(scores, first, second)
    allowance: xr.DataArray = plain.where(first["uncorrected"], share * largest)
    return allowance


def _on_common_crops(known: Array, is_rival: Array) -> Array:
    """Of (denoiser, applied_on, crop). The rivals with most crops have the first say."""
    counts = known.sum(axis=2)
    cells = [cell for cell in np.ndindex(counts.shape) if counts[cell]]
    cells.sort(key=lambda cell: (not is_rival[cell[0]], -counts[cell]))
    common, has_mean = np.ones(known.shape[2], bool), np.zeros(counts.shape, bool)
    for cell in cells:
        if np.count_nonzero(common & known[cell]) >= _LEAST_SHARE * counts[cells[0]]:
            common &= known[cell]
            has_mean[cell] = True
    return np.asarray(has_mean[..., None] & common)
