"""Two denoisers against each other, crop by crop."""

import numpy as np
import xarray as xr

from dndx.errors import DndxError
from dndx.evaluation.protocol import EVALUATED_ON, SPACES
from dndx.evaluation.summary import groups, mean_and_margin, scene_numbers
from dndx.evaluation.tables import SPACE_NAMES, Table, basis, group_name
from dndx.kernels.types import Array

_GROUPED_BY = {"iso": "ISO ", "camera": "", "ratio": "ratio "}
_CROP_LABELS = ("camera", "scene", "name", "iso", "verdict", "top", "left", "height", "width")


def compare_scores(
    scores: xr.Dataset,
    names: tuple[str, str],
    applied_on: tuple[str, str] | None,
    evaluated_on: str | None,
) -> xr.Dataset:
    """What `dndx.compare` returns, from what `open_scores` gives."""
    applied_on = applied_on or _common_spaces(scores, names)
    evaluated_on = evaluated_on or ("srgb" if "srgb" in applied_on else EVALUATED_ON[0])
    first, second = (
        scores["psnr"].sel(denoiser=name, applied_on=space, evaluated_on=evaluated_on).values
        for name, space in zip(names, applied_on, strict=True)
    )
    first_label, second_label = map("{} in {}".format, names, applied_on)
    if not (both := np.flatnonzero(~np.isnan(first - second))).size:
        raise DndxError(
            f"No crop has scores in {evaluated_on} of both {first_label} and {second_label}. "
            "Score them with `dndx benchmark`, or choose other spaces."
        )
    order = both[np.argsort(-np.abs(first - second)[both], kind="stable")]
    scores, first, second = scores.isel(crop=order), first[order], second[order]
    # Two errors that differ by less than the truth's own may differ by nothing else: it counts
    # against a denoiser that does not share it, and not against one that does.
    truth_error = scores["truth_error_srgb" if evaluated_on == "srgb" else "truth_error"].values
    allowance = 10 * np.log10(1 + truth_error * 10 ** (np.maximum(first, second) / 10))

    members = {"all": np.arange(len(order))}
    for label, prefix in _GROUPED_BY.items():
        if len(found := groups(scores, label)) > 1 or label != "ratio":
            members |= {prefix + group_name(value): crops for value, crops in found.items()}
    scenes, winners = scene_numbers(scores), names if names[0] != names[1] else applied_on
    rows = [
        _figures((first - second)[m], allowance[m], scenes[m], winners) for m in members.values()
    ]
    variables = {name: ("group", [row[name] for row in rows]) for name in rows[0]}
    by_crop = {"first": first, "second": second, "crop_difference": first - second}
    return xr.Dataset(
        variables | {name: ("crop", values) for name, values in by_crop.items()},
        {"group": list(members), **{name: ("crop", scores[name].values) for name in _CROP_LABELS}},
        {
            "convention": scores.attrs["convention"],
            "first": first_label,
            "second": second_label,
            "evaluated_on": evaluated_on,
        },
    )


def comparison_tables(comparison: xr.Dataset, crops: int) -> list[Table]:
    """The differences by group, and the `crops` crops on which the two differ most."""
    first, second, on = (comparison.attrs[name] for name in ("first", "second", "evaluated_on"))
    title = f"PSNR of {first} minus {second}, evaluated on {SPACE_NAMES[on]} ({basis(comparison)})"
    header = ["Pairs", "Finding", "Scenes", "Crops", "Difference", "95% interval", "Truth's error"]
    summary = Table(title, header, [], labels=2)
    for row in comparison.drop_dims("crop").to_dataframe().itertuples():
        interval = "n/a" if np.isnan(row.low) else f"{row.low:+.2f} to {row.high:+.2f}"
        allowance = "unknown" if np.isnan(row.truth_error) else f"{row.truth_error:.2f}"
        counts = str(row.scenes), str(row.crops)
        summary.rows.append(
            [str(row.Index), row.finding, *counts, f"{row.difference:+.2f}", interval, allowance]
        )
    summary.notes.append(
        "In dB. The interval is from a paired bootstrap over scenes. The truth's error could "
        "explain a difference up to the last column, if only one denoiser shares that error."
    )
    header = ["Pair", "Verdict", "ISO", "Top", "Left", first, second, "Difference"]
    largest = Table("The crops where they differ most", header, [], labels=2)
    for row in comparison.drop_dims("group").to_dataframe().head(crops).itertuples():
        place = map(str, (row.iso, row.top, row.left))
        figures = f"{row.first:.2f}", f"{row.second:.2f}", f"{row.crop_difference:+.2f}"
        largest.rows.append([f"{row.scene}/{row.name}", row.verdict, *place, *figures])
    return [summary, largest] if crops else [summary]


def _common_spaces(scores: xr.Dataset, names: tuple[str, str]) -> tuple[str, str]:
    """The first space that both were applied on, or else the first of each."""
    known = scores["psnr"].notnull().any(["evaluated_on", "crop"])
    first, second = (
        [space for space in SPACES if known.sel(denoiser=name, applied_on=space)] or ["raw"]
        for name in names
    )
    return next(((space, space) for space in first if space in second), (first[0], second[0]))


def _figures(
    differences: Array, allowances: Array, scenes: Array, names: tuple[str, str]
) -> dict[str, float | str]:
    mean, margin, _ = map(float, mean_and_margin(differences, scenes))
    known = allowances[~np.isnan(allowances)]
    allowance = float(known.mean()) if known.size else np.nan
    caveats = {
        "one scene only": np.isnan(margin),
        "may be chance": abs(mean) <= margin,
        "within the truth's error": abs(mean) < allowance,
    }
    finding = "; ".join(words for words, holds in caveats.items() if holds)
    return {
        "difference": mean,
        "low": mean - margin,
        "high": mean + margin,
        "truth_error": allowance,
        "scenes": len(set(scenes)),
        "crops": len(differences),
        "finding": finding or f"{names[1] if mean < 0 else names[0]} is better",
    }
