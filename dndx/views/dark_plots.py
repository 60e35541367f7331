"""What dark frames show of a sensor: its shading, and the bands along its rows and columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dndx.kernels.types import Array
from dndx.store.arrays import StoredArray
from dndx.store.noise import CameraNoise
from dndx.store.store import Store
from dndx.views.axes import axes_or_new, chart, legend
from dndx.views.rendering import RESIDUAL_MAP

_FIGURES = ("offset", "temporal_sigma", "fixed_sigma", "row_sigma", "column_sigma", "shading_range")
_OUTLIERS = 99.5  # the percentile at which colours end, or one hot pixel would set the scale


@dataclass(frozen=True)
class DarkFrames:
    """The dark frames of one setting. Values are means over the channels, in `unit`."""

    iso: int
    record: dict[str, Any]
    count: float | None  # the intensity of one sensor count; None for frames of floats

    @property
    def unit(self) -> str:
        return "counts" if self.count else "intensity"

    @property
    def figures(self) -> dict[str, float]:
        """NaN where a single frame, or an earlier version, could not tell."""
        means = {name: np.array(self.record.get(name), float).mean() for name in _FIGURES}
        return {name: float(mean) / (self.count or 1) for name, mean in means.items()}

    def read(self, store: Store) -> "DarkMaps":
        def mean(name: str) -> Array:
            path, label = f"{self.record['group']}/{name}", f"the dark frames at ISO {self.iso}"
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
        DarkFrames(iso, record, findings.get("count"))
        for iso, findings in zip(noise.isos, noise.details.get("findings", ()), strict=False)
        for record in findings.get("darks", ())
    ]
    return sorted(found, key=lambda dark: (dark.iso, dark.record["exposure_time"] or 0))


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
