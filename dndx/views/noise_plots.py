"""Plots of a calibration."""

from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from dndx.errors import UsageError
from dndx.kernels.noise_model import noise_variance
from dndx.labelled.labels import in_channel_order
from dndx.store.noise import read_noise
from dndx.store.store import Location, Store
from dndx.views.axes import chart, legend, logarithmic

_INKS = {"R": "#d1342f", "G": "#2a9150", "B": "#2d62c9", "C": "#1ba7b5", "M": "#b93fb0"}
_MOST_ISO_LABELS = 8
# Of a point's variance. Beyond it texture hid the noise, and the fit gave the point little weight.
LARGEST_ERROR = 0.5


def noise_points(store: Location) -> xr.Dataset:
    """List the variances that the calibration measured, with the effect of clipping undone.

    Parameters
    ----------
    store : str or path
        The folder or URL of the store.

    Returns
    -------
    xarray.Dataset
        `variance` at each `level` of intensity along `point`, labelled by `camera` and `iso`,
        and its relative `error`. These are the best measured points of each ISO.
    """
    rows = [
        (noise.camera, iso, *point)
        for noise in read_noise(Store.open(store)).values()
        for iso, found in zip(noise.isos, noise.details.get("findings", ()), strict=False)
        if (points := found.get("points"))
        for point in zip(points["level"], points["variance"], points["error"], strict=True)
    ]
    kinds = {"camera": object, "iso": int, "level": float, "variance": float, "error": float}
    columns: dict[str, Any] = {
        name: ("point", np.array([row[i] for row in rows], kind))
        for i, (name, kind) in enumerate(kinds.items())
    }
    return xr.Dataset(columns).set_coords(["camera", "iso"])


def plot_noise_curves(
    noise: xr.Dataset, *, points: xr.Dataset | None = None, ax: Axes | None = None
) -> Axes:
    """Draw σ against intensity at each ISO of one camera.

    A line is the mean of the channels, and its band spans them.

    Parameters
    ----------
    noise : xarray.Dataset
        One camera of `open_noise`.
    points : xarray.Dataset, optional
        `noise_points`, to draw as dots; but not those that texture left uncertain by more than
        half. An ISO that has no dot is dashed.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    noise, camera = _one_camera(noise)
    ax = chart(ax, "intensity", "noise σ", camera)
    if points is not None and camera:
        points = points.isel(point=points["camera"].values == camera)
    if points is not None and "error" in points:
        points = points.isel(point=points["error"].values <= LARGEST_ERROR)
    seen = points["level"].values if points is not None else np.empty(0)
    levels = np.geomspace(np.clip(seen[seen > 0].min(initial=1), 1e-4, 1e-3), 1, 48)
    inks = colormaps["viridis"](np.linspace(0.05, 0.7, noise.sizes["iso"]))
    entries = []
    for index, (iso, ink) in enumerate(zip(noise["iso"].values, inks, strict=True)):
        beta1, beta2 = (noise[name].values[index, :, None] for name in ("beta1", "beta2"))
        sigma, style = np.sqrt(noise_variance(levels, beta1, beta2)), "-"
        if points is not None:
            own = points.isel(point=(points["iso"].values == iso) & (seen >= levels[0]))
            measured = own["level"].values, np.sqrt(own["variance"].values.clip(0))
            ax.plot(*measured, ".", color=ink, markersize=5, alpha=0.5, markeredgewidth=0)
            style = "-" if own.sizes["point"] else "--"
        ax.fill_between(levels, sigma.min(0), sigma.max(0), color=ink, alpha=0.2, linewidth=0)
        (line,) = ax.plot(levels, sigma.mean(0), style, color=ink, linewidth=1.1)
        entries.append((line, f"ISO {iso}"))
    logarithmic(ax, "x")
    logarithmic(ax, "y")
    legend(ax, entries[::-1], fontsize="small", handlelength=1.2, ncols=-(-len(entries) // 14))
    return ax


def plot_noise_by_iso(
    noise: xr.Dataset, parameter: Literal["beta1", "beta2"] = "beta1", *, ax: Axes | None = None
) -> Axes:
    """Draw β1 or β2 of one camera against ISO, for each colour, with two standard errors.

    A value that the data cannot tell from 0 is drawn as a triangle at its upper bound.

    Parameters
    ----------
    noise : xarray.Dataset
        One camera of `open_noise`.
    parameter : {"beta1", "beta2"}
        Shot noise or read noise.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    names = {"beta1": "β₁, shot noise", "beta2": "β₂, read noise"}
    if parameter not in names:
        raise UsageError(f"{parameter!r} is no parameter of the noise. Give 'beta1' or 'beta2'.")
    noise, camera = _one_camera(noise)
    ax, isos = chart(ax, "ISO", names[parameter], camera), noise["iso"].values
    letters = np.array([str(channel)[0] for channel in noise["channel"].values])
    colours, entries = list(dict.fromkeys(letters)), []
    spread = max(np.ptp(np.log(isos)), 1) / 60  # side by side, or the bars would hide each other
    for place, letter in enumerate(colours):
        # The channels of a colour are tied in the fit, so their errors do not average out.
        value, error = (
            noise[name].values[:, letters == letter].mean(axis=1)
            for name in (parameter, f"{parameter}_stderr")
        )
        bound = np.where(is_determined(value, error), np.nan, value + 2 * error)
        value = np.where(np.isnan(bound) & (value > 0), value, np.nan)
        bars = np.nan_to_num(2 * error)
        x = isos * np.exp(spread * (place - (len(colours) - 1) / 2))
        style: dict[str, Any] = {
            "color": _INKS.get(letter, "0.25"),
            "markersize": 4,
            "linewidth": 0.7,
        }
        drawn = ax.errorbar(x, value, bars, fmt="o-", elinewidth=1.4, capsize=2, **style)
        ax.plot(x, bound, "v", color=style["color"], markersize=5, markerfacecolor="none")
        entries.append((drawn.lines[0], letter))
    if (noise[parameter] + noise[f"{parameter}_stderr"].fillna(0) > 0).any():
        logarithmic(ax, "y")
    ticks = isos[:: -(-len(isos) // _MOST_ISO_LABELS)]
    ax.set(xscale="log", xlim=(isos.min() / 1.4, isos.max() * 1.4))
    ax.set_xticks(ticks, [str(iso) for iso in ticks])
    ax.xaxis.set_minor_locator(NullLocator())
    legend(ax, entries, bbox_to_anchor=(0, 1), fontsize="small", handlelength=1.2)
    return ax


def is_determined(value: Any, stderr: Any) -> Any:
    """Whether two standard errors keep a parameter away from 0. One without an error was given."""
    return ~np.greater(2 * stderr, value)


def _one_camera(noise: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Computed, over (iso, channel), and without the ISOs and channels of other cameras."""
    if noise.sizes.get("camera", 1) > 1:
        choices = ", ".join(map(repr, noise["camera"].values.tolist()))
        raise UsageError(f"Choose a camera with .sel(camera=...). The choices are {choices}.")
    if "camera" in noise.dims:
        noise = noise.isel(camera=0)
    noise = noise.expand_dims([dim for dim in ("iso", "channel") if dim not in noise.dims])
    noise = noise.compute(scheduler="synchronous").transpose("iso", "channel")
    for dim in ("iso", "channel"):
        noise = noise.dropna(dim, how="all", subset=["beta1"])
    noise = in_channel_order(noise)
    return noise.sortby("iso"), str(noise["camera"].item()) if "camera" in noise.coords else ""
