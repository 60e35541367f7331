"""Plots of what `open_scores` gives."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dndx.errors import DndxError, UsageError
from dndx.evaluation.comparable import comparable
from dndx.evaluation.protocol import BASELINE
from dndx.evaluation.summary import by_noise_level, summarise
from dndx.evaluation.tables import SPACE_NAMES
from dndx.views.axes import chart, legend, literal, logarithmic, shortened

_METRICS = {"psnr": "PSNR in dB", "ssim": "SSIM", "psnr_corrected": "corrected PSNR in dB"}
_MARKERS = "osD^vP<>X"  # one fewer than the colours, so that the two repeat together late


def plot_scores(
    scores: xr.Dataset, metric: str = "psnr", *, evaluated_on: str = "raw", ax: Axes | None = None
) -> Axes:
    """Draw each denoiser's mean in each space that it was applied on, with its 95% interval.

    Intervals come from resampling scenes, so one scene gives none.

    Parameters
    ----------
    scores : xarray.Dataset
        From `open_scores`.
    metric : {"psnr", "ssim", "psnr_corrected"}
        The score to draw.
    evaluated_on : {"raw", "srgb"}
        Where the result was compared with the truth.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    scores = _narrowed(comparable(_whole(scores)), metric, evaluated_on=evaluated_on)
    return _means(scores, metric, _METRICS[metric], ax)


def plot_gains(
    scores: xr.Dataset,
    metric: str = "psnr",
    *,
    over: str = BASELINE,
    evaluated_on: str = "raw",
    ax: Axes | None = None,
) -> Axes:
    """Draw each denoiser's mean gain over the noisy frame, with its 95% interval.

    The gain is taken crop by crop, so the interval is free of how hard each scene is. Intervals
    come from resampling scenes, so one scene gives none.

    Parameters
    ----------
    scores : xarray.Dataset
        From `open_scores`.
    metric : {"psnr", "ssim", "psnr_corrected"}
        The score to draw.
    over : str
        The denoiser to compare with, in the same space. By default the noisy input.
    evaluated_on : {"raw", "srgb"}
        Where the result was compared with the truth.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    scores = _narrowed(comparable(_whole(scores)), metric, evaluated_on=evaluated_on)
    base = _narrowed(scores, metric, denoiser=over)[metric].squeeze("denoiser", drop=True)
    scores = scores.assign({metric: scores[metric] - base}).drop_sel(denoiser=over)
    if scores[metric].isnull().all():
        raise DndxError(f"No denoiser was scored on the crops of {over}. Try `dndx benchmark`.")
    ax = _means(scores, metric, f"{_METRICS[metric]}: gain over {literal(over)}", ax)
    ax.axvline(0, color="0.3", linewidth=0.8)
    return ax


def plot_psnr_histogram(
    scores: xr.Dataset,
    denoiser: str = BASELINE,
    *,
    applied_on: str | None = None,
    evaluated_on: str = "raw",
    ax: Axes | None = None,
) -> Axes:
    """Draw how many crops have each PSNR, as in the paper's Figure 8.

    Parameters
    ----------
    scores : xarray.Dataset
        From `open_scores`.
    denoiser : str
        By default the noisy input.
    applied_on : {"raw", "vst", "srgb"}, optional
        What the denoiser was given. By default the first of these that was scored.
    evaluated_on : {"raw", "srgb"}
        Where the result was compared with the truth.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    chosen = {"denoiser": denoiser, "applied_on": applied_on, "evaluated_on": evaluated_on}
    psnr = _narrowed(_whole(scores), "psnr", **chosen)["psnr"].dropna("applied_on", how="all")
    values = psnr.isel(applied_on=0).values.ravel()
    values = values[np.isfinite(values)]
    ax = chart(ax, f"{literal(denoiser)}: PSNR in dB on {SPACE_NAMES[evaluated_on]}", "crops")
    if values.size:
        edges = np.arange(np.floor(values.min()) - 1, values.max() + 2)
        ax.hist(values, edges.tolist(), color="#5b88b8", edgecolor="white")
        mean = ax.axvline(values.mean(), color="0.2", linestyle="--", linewidth=1)
        legend(ax, [(mean, f"mean {values.mean():.2f} dB")])
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def plot_scores_by_noise(
    scores: xr.Dataset,
    metric: str = "psnr",
    *,
    applied_on: str = "raw",
    evaluated_on: str = "raw",
    ax: Axes | None = None,
) -> Axes:
    """Draw each denoiser's mean against the crops' noise level, as in the paper's Figure 9.

    It is shown as the gain over the noisy input, unless `scores` lacks the denoiser "noisy".

    Parameters
    ----------
    scores : xarray.Dataset
        From `open_scores`.
    metric : {"psnr", "ssim", "psnr_corrected"}
        The score to draw.
    applied_on : {"raw", "vst", "srgb"}
        What the denoiser was given.
    evaluated_on : {"raw", "srgb"}
        Where the result was compared with the truth.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    spaces = {"applied_on": applied_on, "evaluated_on": evaluated_on}
    scores, label = _narrowed(comparable(_whole(scores)), metric, **spaces), _METRICS[metric]
    names = scores["denoiser"].values.tolist()
    if BASELINE in names and scores[metric].sel(denoiser=BASELINE).notnull().any():
        scores[metric] = scores[metric] - scores[metric].sel(denoiser=BASELINE, drop=True)
        label = f"gain in {label}"
    levels = by_noise_level(scores).sel(spaces)[metric]
    title = f"applied on {SPACE_NAMES[applied_on]}, evaluated on {SPACE_NAMES[evaluated_on]}"
    ax, entries = chart(ax, "noise σ of the raw crop", label, title), []
    for number, name in enumerate(name for name in names if name != BASELINE):
        row = levels.sel(denoiser=name).dropna("sigma")
        if row.size:
            style = f"C{number % 10}{_MARKERS[number % len(_MARKERS)]}-"
            (line,) = ax.plot(row["sigma"].values, row.values, style, markersize=4, linewidth=1.2)
            entries.append((line, name))
    ax.set_xlim(levels["sigma_low"].values[0], levels["sigma_high"].values[-1])
    logarithmic(ax, "x")
    legend(ax, entries)
    return ax


def _means(scores: xr.Dataset, metric: str, label: str, ax: Axes | None) -> Axes:
    """A row for each denoiser, with a dot and a bar for each space that it was applied on."""
    evaluated_on = scores["evaluated_on"].item()
    summary = summarise(scores).sel(metric=metric, evaluated_on=evaluated_on)
    for dim in ("denoiser", "applied_on"):
        summary = summary.dropna(dim, how="all", subset=["mean"])
    ax = chart(ax, f"{label}, evaluated on {SPACE_NAMES[evaluated_on]}", "")
    spaces, names, entries = summary["applied_on"].values, summary["denoiser"].values, []
    for place, space in enumerate(spaces):
        row, style = summary.sel(applied_on=space), list(SPACE_NAMES).index(space)
        y = np.arange(len(names)) + 0.22 * (place - (len(spaces) - 1) / 2)
        ax.hlines(y, row["low"].values, row["high"].values, color=f"C{style}", linewidth=1.2)
        (dots,) = ax.plot(row["mean"].values, y, _MARKERS[style], color=f"C{style}", markersize=5)
        entries.append((dots, SPACE_NAMES[space]))
    ax.set_yticks(range(len(names)), [literal(name) for name in shortened(list(names))])
    ax.set_ylim(len(names) - 0.5, -0.5)
    legend(ax, entries, title="applied on")
    return ax


def _whole(scores: xr.Dataset) -> xr.Dataset:
    """With the dimensions that a selection has dropped."""
    dims = ("denoiser", "applied_on", "evaluated_on")
    return scores.expand_dims([dim for dim in dims if dim not in scores.dims])


def _narrowed(scores: xr.Dataset, metric: str, **labels: str | None) -> xr.Dataset:
    """Computed, and with only these labels."""
    if metric not in _METRICS:
        raise UsageError(f"{metric!r} is no metric. Choose among {', '.join(_METRICS)}.")
    for dim, label in labels.items():
        if label is not None:
            if label not in (choices := scores[dim].values.tolist()):
                raise UsageError(f"The scores have no {dim} {label!r}. The choices are {choices}.")
            scores = scores.sel({dim: [label]})
    held = scores["applied_on"].values.tolist()
    scores = scores.sel(applied_on=[space for space in SPACE_NAMES if space in held])
    scores = scores.compute(scheduler="synchronous")
    if scores[metric].isnull().all():
        raise DndxError(f"No crop has a {metric} for {labels}. Score some with `dndx benchmark`.")
    return scores
