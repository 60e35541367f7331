"""Plots of a calibration, of its dark frames, and of real noise beside synthetic noise."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from dndx.calibration.records import CameraNoise, DarkFigures
from dndx.capture import Capture
from dndx.errors import UsageError
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.labelled.labels import in_channel_order
from dndx.schema import PLANES, attributes
from dndx.simulation.comparison import compare_noise
from dndx.sources.pairing import pair_up
from dndx.store.arrays import StoredArray
from dndx.store.frames import CaptureFrame
from dndx.store.noise import read_noise
from dndx.store.store import Location, Store
from dndx.views.axes import axes_or_new, chart, legend, logarithmic
from dndx.views.rendering import RESIDUAL_MAP

_INKS = {"R": "#d1342f", "G": "#2a9150", "B": "#2d62c9", "C": "#1ba7b5", "M": "#b93fb0"}
_MOST_ISO_LABELS = 8
# Of a point's variance. Beyond it texture hid the noise, and the fit gave the point little weight.
LARGEST_ERROR = 0.5
_FIGURES = ("offset", "temporal_sigma", "fixed_sigma", "row_sigma", "column_sigma", "shading_range")
_OUTLIERS = 99.5  # the percentile at which colours end, or one hot pixel would set the scale
_PIXELS = 1_000_000  # of the frames' middle; enough for tails of one in 100,000
_MOST_TRIES = 4
_POINT_ATTRIBUTES = {
    "level": {"long_name": "mean above black", "units": "intensity"},
    "variance": {"long_name": "noise variance", "units": "intensity²"},
    "error": {"long_name": "standard error of the variance, relative to it", "units": "1"},
}


def noise_points(store: Location) -> xr.Dataset:
    """The photon-transfer curves that the calibration measured, with the effect of clipping undone.

    Parameters
    ----------
    store : str or path
        The folder or URL of the store.

    Returns
    -------
    xarray.Dataset
        `variance` at each `level` of intensity along `point`, labelled by `camera`, `iso` and
        `channel`, and its relative `error`. A point is the mean of all frames within a quarter of
        a stop. Of a colour filter with a long period, each colour's first channel stands for all.
    """
    rows = [
        (noise.camera, iso, noise.channels[channel], *point)
        for noise in read_noise(Store.open(store)).values()
        for iso in noise.isos
        if (p := noise.findings_at(iso).points)
        for channel, *point in zip(p.channel, p.level, p.variance, p.error, strict=True)
    ]
    labels = {"camera": object, "iso": int, "channel": object}
    kinds = labels | dict.fromkeys(_POINT_ATTRIBUTES, float)
    columns: dict[str, Any] = {}
    for i, (name, kind) in enumerate(kinds.items()):
        values = np.array([row[i] for row in rows], kind)
        columns[name] = "point", values, _POINT_ATTRIBUTES.get(name) or attributes(name)
    return xr.Dataset(columns).set_coords(list(labels))


def plot_noise_curves(
    noise: xr.Dataset, *, points: xr.Dataset | None = None, ax: Axes | None = None
) -> Axes:
    """Draw σ against intensity for one camera: a curve for each ISO, or for each colour of one ISO.

    A line is the mean of its channels, and its band spans them.

    Parameters
    ----------
    noise : xarray.Dataset
        One camera of `open_noise`.
    points : xarray.Dataset, optional
        `noise_points`, to draw as dots; but not those that texture left uncertain by more than
        half. A curve that has no dot is dashed.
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
    lit = seen[seen > 0] if (seen > 0).any() else np.ones(1)
    levels = np.geomspace(np.clip(lit.min(), min(1e-4, lit.max() / 30), 1e-3), 1, 48)
    entries = []
    for label, ink, own in _curves(noise):
        beta1, beta2 = (own[name].values[0, :, None] for name in ("beta1", "beta2"))
        sigma, style = np.sqrt(noise_variance(levels, beta1, beta2)), "-"
        if points is not None:
            is_own = (points["iso"].values == own["iso"].item()) & (seen >= levels[0])
            if "channel" in points.coords:
                is_own &= np.isin(points["channel"].values, own["channel"].values)
            measured = seen[is_own], np.sqrt(points["variance"].values[is_own].clip(0))
            ax.plot(*measured, ".", color=ink, markersize=7, alpha=0.7, markeredgewidth=0)
            style = "-" if is_own.any() else "--"
        ax.fill_between(levels, sigma.min(0), sigma.max(0), color=ink, alpha=0.2, linewidth=0)
        (line,) = ax.plot(levels, sigma.mean(0), style, color=ink, linewidth=1.1)
        entries.append((line, label))
    logarithmic(ax, "x")
    logarithmic(ax, "y")
    legend(ax, entries, fontsize="small", handlelength=1.2, ncols=-(-len(entries) // 14))
    return ax


def _curves(noise: xr.Dataset) -> list[tuple[str, Any, xr.Dataset]]:
    """The label, the ink and the part of `noise` of each curve, from the top down."""
    isos, letters = noise["iso"].values, _colours(noise)
    if len(isos) == 1 and len(set(letters)) > 1:
        return [
            (f"ISO {isos[0]}, {each}", _INKS.get(each, "0.25"), noise.isel(channel=letters == each))
            for each in dict.fromkeys(letters)
        ]
    inks = colormaps["viridis"](np.linspace(0.05, 0.7, len(isos)))
    return [(f"ISO {isos[i]}", inks[i], noise.isel(iso=[i])) for i in reversed(range(len(isos)))]


def _colours(noise: xr.Dataset) -> Array:
    return np.array([str(channel)[0] for channel in noise["channel"].values])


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
    letters = _colours(noise)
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
        ink = _INKS.get(letter, "0.25")
        style: dict[str, Any] = {"markersize": 4, "linewidth": 0.7, "elinewidth": 1.4, "capsize": 2}
        drawn = ax.errorbar(x, value, bars, fmt="o-", color=ink, **style)
        ax.plot(x, bound, "v", color=ink, markersize=5, markerfacecolor="none")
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


@dataclass(frozen=True)
class DarkFrames:
    """The dark frames of one setting. Values are means over the channels, in `unit`."""

    iso: int
    record: DarkFigures
    count: float | None  # the intensity of one sensor count; None for frames of floats

    @property
    def unit(self) -> str:
        return "counts" if self.count else "intensity"

    @property
    def figures(self) -> dict[str, float]:
        """NaN where a single frame, or an earlier version, could not tell."""
        means = {name: np.mean(getattr(self.record, name)) for name in _FIGURES}
        return {name: float(mean) / (self.count or 1) for name, mean in means.items()}

    def read(self, store: Store) -> "DarkMaps":
        def mean(name: str) -> Array:
            path, label = f"{self.record.group}/{name}", f"the dark frames at ISO {self.iso}"
            values = StoredArray(store.files, path, label).read_small().mean(axis=0)
            return np.asarray((values - values.mean()) / (self.count or 1))

        return DarkMaps(self, mean("dark_shading"), mean("dark_rows"), mean("dark_columns"))


@dataclass(frozen=True)
class DarkMaps:
    """The mean frame less its mean: over blocks (y, x), over each row, and over each column."""

    frames: DarkFrames
    shading: Array
    rows: Array
    columns: Array


def dark_frames(noise: CameraNoise) -> list[DarkFrames]:
    """By ISO and exposure time."""
    found = [
        DarkFrames(iso, record, noise.findings_at(iso).count)
        for iso in noise.isos
        for record in noise.findings_at(iso).darks
    ]
    return sorted(found, key=lambda dark: (dark.iso, dark.record.exposure_time or 0))


def plot_dark_shading(maps: DarkMaps, *, ax: Axes | None = None) -> Axes:
    ax, limit = axes_or_new(ax), float(np.percentile(abs(maps.shading), _OUTLIERS)) or 1.0
    image = ax.imshow(maps.shading, cmap=RESIDUAL_MAP, vmin=-limit, vmax=limit)
    ax.set(xticks=[], yticks=[])
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.03, 1)), label=maps.frames.unit)
    return ax


def plot_dark_bands(maps: DarkMaps, *, ax: Axes | None = None) -> Axes:
    ax, entries = chart(ax, "row or column of a plane", maps.frames.unit), []
    for name, means in (("rows", maps.rows), ("columns", maps.columns)):
        entries.append((ax.plot(means, linewidth=0.6, alpha=0.8)[0], name))
    legend(ax, entries, fontsize="small", handlelength=1.2)
    return ax


def noise_comparison(
    store: Store, captures: list[Capture], noise: CameraNoise
) -> xr.Dataset | None:
    """`compare_noise` on two equal frames of the camera: dark ones if it has any, and else still
    ones, at the highest ISO. Its attributes name the `frames` and their `iso`."""
    pairing = pair_up(c for c in captures if c.camera == noise.camera and c.iso in noise.isos)
    darks = defaultdict(list)
    for dark in pairing.darks:
        darks[dark.iso, dark.exposure_time, dark.shape].append(dark)
    own = noise.details.own_noise
    groups = [
        [c for c in group if c.digest not in own] for group in [*darks.values(), *pairing.repeats]
    ]
    couples = [g[-2:] for g in groups if len(g) > 1 and g[-1].digest != g[-2].digest]
    couples.sort(key=lambda couple: (couple[0].role != "dark", -couple[0].iso, couple[0].label))
    for first, second in couples[:_MOST_TRIES]:
        row = list(noise.isos).index(first.iso)
        table = xr.Dataset({name: ("channel", v[row]) for name, v in noise.variables().items()})
        side = int(np.sqrt(_PIXELS / first.shape[0]))
        box = first.active_area.grown(
            *(min(side - size, 0) // 2 for size in first.active_area.shape)
        )
        offset = table["black_offset"].fillna(0).values[:, None]
        frames = [
            xr.DataArray(
                CaptureFrame(store, capture).read(box) - offset[..., None],
                {"channel": list(capture.colour_filter.channels), "cfa": capture.cfa},
                PLANES,
            )
            for capture in (first, second)
        ]
        clip = first.clip - offset
        if (found := compare_noise(frames[0], frames[1], table, clip)) is not None:
            return found.assign_attrs(frames=[first.label, second.label], iso=first.iso)
    return None


def plot_noise_histograms(comparison: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The densities of a `noise_comparison`, on a logarithmic axis that shows the tails."""
    ax = chart(ax, "difference of two frames, in σ", "density")
    styles = [("o", "0.15"), ("-", "#d1342f"), ("--", "#2d62c9")]
    entries = []
    for name, (style, ink) in zip(comparison["noise"].values, styles, strict=True):
        density = comparison["density"].sel(noise=name).values
        density = np.where(density > 0, density, np.nan)
        (line,) = ax.plot(
            comparison["value"], density, style, color=ink, markersize=3, linewidth=1.1
        )
        entries.append((line, str(name)))
    logarithmic(ax, "y")
    legend(ax, entries, fontsize="small", handlelength=1.5)
    return ax
