"""Compare two denoisers whose scores a store holds."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from dndx.errors import DndxError, UsageError, first_few
from dndx.evaluation.comparable import checked_ranking
from dndx.evaluation.comparison import compare_scores
from dndx.evaluation.protocol import EVALUATED_ON, checked_spaces
from dndx.pipeline.scoring.score_dataset import open_scores
from dndx.pipeline.truth.outdated import current_truth
from dndx.store.openers import select_pairs
from dndx.store.store import Location, Store


def compare(
    store: Location,
    first: str,
    second: str,
    *,
    applied_on: str | Sequence[str] | None = None,
    evaluated_on: str | None = None,
    convention: str = "dnd",
    rank_by: str = "psnr_corrected",
    **filters: Any,
) -> xr.Dataset:
    """Tell by how much one denoiser's PSNR exceeds another's, and whether that means anything.

    The difference is taken on each crop that both have, so that a scene's difficulty cancels.

    Parameters
    ----------
    store : str or path
        A store with the scores of both. No denoiser runs.
    first, second : str
        Their labels, as the tables show them.
    applied_on : str or pair of str, optional
        "raw", "vst" or "srgb", for both or for each. By default the first that both have.
    evaluated_on : {"raw", "srgb"}, optional
        By default raw, unless one of them was applied on sRGB.
    convention : str
        The name that `benchmark`'s tables show, such as "sid" or "dnd+amplify".
    rank_by : {"psnr_corrected", "psnr"}
        The score that the finding rests on.
    **filters
        Those of `open_pairs`. As in `benchmark`, poor pairs and the splits for training are left
        out, unless `verdict` or `split` names them.

    Returns
    -------
    xarray.Dataset
        Along `group` ("all", each ISO, each camera, and each exposure ratio if they differ):
        `difference` in dB, its 95% interval over scenes from `low` to `high`, the difference that
        `truth_error` could explain, the `corrected` difference with its `corrected_error`, the
        counts `scenes` and `crops`, and a `finding` in words.
        Along `crop`, the largest difference first: the PSNRs `first` and `second`, and
        `crop_difference`.
    """
    spaces = [applied_on] if isinstance(applied_on, str) else list(applied_on or ())
    if len(spaces) > 2 or evaluated_on not in (None, *EVALUATED_ON):
        raise UsageError(
            "Give one space to apply on, or one for each, and evaluate on raw or srgb."
        )
    each = (checked_spaces(spaces[0])[0], checked_spaces(spaces[-1])[0]) if spaces else None
    opened = Store.open(store)
    current_truth(opened, select_pairs(opened, filters))
    scores = open_scores(opened, convention=convention, **filters).compute(scheduler="synchronous")
    labels = scores["denoiser"].values.tolist()
    for name in (first, second):
        if name not in labels:
            raise DndxError(
                f"{opened} has no scores of {name!r} here. The choices are {first_few(labels)}."
            )
    return compare_scores(scores, (first, second), each, evaluated_on, checked_ranking(rank_by))
