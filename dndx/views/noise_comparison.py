"""Real noise beside synthetic noise, for the report."""

from collections import defaultdict

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dndx.capture import Capture
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.schema import PLANES
from dndx.simulation.comparison import compare_noise
from dndx.sources.pairing import pair_up
from dndx.store.frames import CaptureFrame
from dndx.store.noise import CameraNoise
from dndx.store.store import Store
from dndx.views.axes import chart, legend, logarithmic

_PIXELS = 1_000_000  # of the frames' middle; enough for tails of one in 100,000
_MOST_TRIES = 4


def noise_comparison(
    store: Store, captures: list[Capture], noise: CameraNoise
) -> xr.Dataset | None:
    """`compare_noise` on two equal frames of the camera: dark ones if it has any, and else still
    ones, at the highest ISO. Its attributes name the `frames` and their `iso`."""
    pairing = pair_up(c for c in captures if c.camera == noise.camera and c.iso in noise.isos)
    darks = defaultdict(list)
    for dark in pairing.darks:
        darks[dark.iso, dark.exposure_time, dark.shape].append(dark)
    own = noise.details.get("own_noise", {})
    groups = [
        [c for c in group if c.digest not in own] for group in [*darks.values(), *pairing.repeats]
    ]
    couples = [g[-2:] for g in groups if len(g) > 1 and g[-1].digest != g[-2].digest]
    couples.sort(key=lambda couple: (couple[0].role != "dark", -couple[0].iso, couple[0].label))
    for first, second in couples[:_MOST_TRIES]:
        row = list(noise.isos).index(first.iso)
        table = xr.Dataset({name: ("channel", v[row]) for name, v in noise.variables().items()})
        side = int(np.sqrt(_PIXELS / first.shape[0]))
        box = first.lit.grown(*(min(side - size, 0) // 2 for size in first.lit.shape))
        frames = [_above_black(store, capture, box, noise) for capture in (first, second)]
        clip = first.clip - _black(first, noise)[:, None]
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


def _black(capture: Capture, noise: CameraNoise) -> Array:
    offset = noise.variables()["black_offset"][list(noise.isos).index(capture.iso)]
    return np.where(np.isnan(offset), 0, offset)


def _above_black(store: Store, capture: Capture, box: Box, noise: CameraNoise) -> xr.DataArray:
    planes = CaptureFrame(store, capture).read(box) - _black(capture, noise)[:, None, None]
    labels = {"channel": list(capture.colour_filter.channels), "cfa": capture.cfa}
    return xr.DataArray(planes, labels, PLANES)
