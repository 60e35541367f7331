"""Two denoisers against each other, crop by crop."""

import numpy as np
import pandas as pd
import xarray as xr

from dndx.errors import DndxError
from dndx.evaluation.comparable import comparable, corrected_allowance, truth_allowance
from dndx.evaluation.protocol import EVALUATED_ON, SPACES
from dndx.evaluation.summary import groups, mean_and_margin, scene_numbers
from dndx.evaluation.tables import SPACE_NAMES, Table, basis, figure, group_name

_GROUPED_BY = {"iso": "ISO ", "camera": "", "ratio": "ratio "}
_CROP_LABELS = ("camera", "scene", "name", "iso", "verdict", "top", "left", "height", "width")


def compare_scores(
    scores: xr.Dataset,
    names: tuple[str, str],
    applied_on: tuple[str, str] | None,
    evaluated_on: str | None,
    rank_by: str = "psnr_corrected",
) -> xr.Dataset:
    """What `dndx.compare` returns, from what `open_scores` gives."""
    applied_on = applied_on or _common_spaces(scores, names)
    evaluated_on = evaluated_on or ("srgb" if "srgb" in applied_on else EVALUATED_ON[0])
    cells = [
        {"denoiser": name, "applied_on": space, "evaluated_on": evaluated_on}
        for name, space in zip(names, applied_on, strict=True)
    ]
    first_label, second_label = map("{} in {}".format, names, applied_on)
    is_compared = xr.zeros_like(scores["psnr"], bool)
    for cell in cells:
        is_compared.loc[cell] = True
    gaps = scores["psnr"].loc[cells[0]].values - scores["psnr"].loc[cells[1]].values
    if not (both := np.flatnonzero(~np.isnan(gaps))).size:
        raise DndxError(
            f"No crop has scores in {evaluated_on} of both {first_label} and {second_label}. "
            "Score them with `dndx benchmark`, or choose other spaces."
        )
    scores = scores.assign(psnr=scores["psnr"].where(is_compared))
    scores = scores.isel(crop=both[np.argsort(-np.abs(gaps[both]), kind="stable")])
    about, scores = basis(scores), comparable(scores)
    one, other = (scores.sel(cell, drop=True) for cell in cells)
    first, second = one["psnr"].values, other["psnr"].values
    evaluated = scores.sel(evaluated_on=evaluated_on)
    crops = pd.DataFrame(
        {
            "plain": first - second,
            "plain_allowance": truth_allowance(evaluated, one, other).values,
            "corrected": (one["psnr_corrected"] - other["psnr_corrected"]).values,
            "corrected_allowance": corrected_allowance(evaluated, one, other).values,
            "scene": scene_numbers(scores),
            "verdict": scores["verdict"].values,
        }
    )

    members = {"all": np.arange(len(crops))}
    for label, prefix in _GROUPED_BY.items():
        if len(found := groups(scores, label)) > 1 or label != "ratio":
            members |= {prefix + group_name(value): at for value, at in found.items()}
    winners = names if names[0] != names[1] else applied_on
    rows = [_figures(crops.iloc[at], winners, rank_by) for at in members.values()]
    variables = {name: ("group", [row[name] for row in rows]) for name in rows[0]}
    by_crop = {"first": first, "second": second, "crop_difference": first - second}
    return xr.Dataset(
        variables | {name: ("crop", values) for name, values in by_crop.items()},
        {"group": list(members), **{name: ("crop", scores[name].values) for name in _CROP_LABELS}},
        {
            "convention": scores.attrs["convention"],
            "basis": about,
            "first": first_label,
            "second": second_label,
            "evaluated_on": evaluated_on,
        },
    )


def comparison_tables(comparison: xr.Dataset, crops: int) -> list[Table]:
    """The differences by group, and the `crops` crops on which the two differ most."""
    first, second, on, about = map(
        comparison.attrs.__getitem__, ("first", "second", "evaluated_on", "basis")
    )
    title = f"PSNR of {first} minus {second}, evaluated on {SPACE_NAMES[on]} ({about})"
    header = ["Pairs", "Finding", "Scenes", "Crops", "Corrected", "Plain", "95% interval"]
    summary = Table(title, header, [], labels=2)
    for row in comparison.drop_dims("crop").to_dataframe().itertuples():
        corrected = f"{_signed(row.corrected)} ± {row.corrected_error:.2f}"
        interval = f"{_signed(row.low)} to {_signed(row.high)}"
        figures = (
            "n/a" if np.isnan(row.corrected) else corrected,
            _signed(row.difference),
            "n/a" if np.isnan(row.low) else interval,
        )
        summary.rows.append([row.Index, row.finding, str(row.scenes), str(row.crops), *figures])
    summary.notes.append(
        "In dB. Intervals are from a paired bootstrap over scenes, and ± also holds what the "
        "truth's error could explain."
    )
    header = ["Pair", "Verdict", "ISO", "Top", "Left", first, second, "Difference"]
    largest = Table("The crops where they differ most", header, [], labels=2)
    for row in comparison.drop_dims("group").to_dataframe().head(crops).itertuples():
        place = map(str, (row.iso, row.top, row.left))
        figures = f"{row.first:.2f}", f"{row.second:.2f}", _signed(row.crop_difference)
        largest.rows.append([f"{row.scene}/{row.name}", row.verdict, *place, *figures])
    return [summary, largest] if crops else [summary]


def _signed(gap: float) -> str:
    return figure(gap, sign="+")


def _common_spaces(scores: xr.Dataset, names: tuple[str, str]) -> tuple[str, str]:
    """The first space that both were applied on, or else the first of each."""
    known = scores["psnr"].notnull().any(["evaluated_on", "crop"])
    first, second = (
        [space for space in SPACES if known.sel(denoiser=name, applied_on=space)] or ["raw"]
        for name in names
    )
    return next(((space, space) for space in first if space in second), (first[0], second[0]))


def _figures(crops: pd.DataFrame, names: tuple[str, str], rank_by: str) -> dict[str, float | str]:
    scenes = crops["scene"].to_numpy()
    plain, margin, _ = map(float, mean_and_margin(crops["plain"].to_numpy(), scenes))
    corrected, corrected_margin, _ = map(
        float, mean_and_margin(crops["corrected"].to_numpy(), scenes)
    )
    allowance = crops["plain_allowance"].mean()
    gap, chance, truth = corrected, corrected_margin, crops["corrected_allowance"].mean()
    corrected_error = np.hypot(*np.nan_to_num([chance, truth])) + 0 * corrected
    if rank_by == "psnr" or np.isnan(corrected):
        gap, chance, truth = plain, margin, allowance
    caveats = {
        "all pairs poor": (crops["verdict"] == "poor").all(),
        "one scene only": np.isnan(chance),
        "may be chance": abs(gap) <= chance,
        "within the truth's error": abs(gap) < truth or chance < abs(gap) < np.hypot(chance, truth),
    }
    finding = "; ".join(words for words, holds in caveats.items() if holds)
    return {
        "difference": plain,
        "low": plain - margin,
        "high": plain + margin,
        "truth_error": allowance,
        "corrected": corrected,
        "corrected_error": corrected_error,
        "scenes": len(set(scenes)),
        "crops": len(crops),
        "finding": finding or f"{names[1] if gap < 0 else names[0]} is better",
    }
