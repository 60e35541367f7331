"""What all plots share: their axes, their legends, and names that are never read as markup."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from dndx.kernels.types import Array

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def chart(ax: Axes | None, xlabel: str, ylabel: str, title: str = "") -> Axes:
    ax = axes_or_new(ax)
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.set_title(literal(title))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.9", linewidth=0.8)
    return ax


def show(
    ax: Axes | None, picture: Array, size: Sequence[float], title: str, **options: Any
) -> Axes:
    """A picture over a frame of `size` sensor pixels."""
    ax = axes_or_new(ax)
    ax.imshow(picture, extent=(0, size[1], size[0], 0), **options)
    ax.set_title(literal(title))
    return ax


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], **options: Any) -> None:
    """Beside the axes, where it hides nothing."""
    if entries:
        placed = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, **options}
        ax.legend([artist for artist, _ in entries], [literal(n) for _, n in entries], **placed)


def literal(name: object) -> str:
    """Matplotlib takes $ for mathematics and hides a label that starts with an underscore."""
    text = "".join(c if c.isprintable() else "?" for c in str(name)).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def logarithmic(ax: Axes, which: Literal["x", "y"]) -> None:
    """Call it after plotting. Labels are plain text, which draws much faster than mathematics."""
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = (1,) if decades > 2.2 else (1, 2, 5) if decades > 0.7 else range(1, 10)
    axis.set_major_locator(LogLocator(subs=list(steps)))
    axis.set_major_formatter(FuncFormatter(_tick))
    axis.set_minor_locator(NullLocator())


def power_of_ten(value: float) -> str:
    """
    >>> power_of_ten(2.5e-7)
    '2.50×10⁻⁷'
    """
    digits, _, exponent = f"{value:.2e}".partition("e")
    return f"{digits}×10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def _tick(value: float, position: int) -> str:
    if value >= 1e-4:
        return f"{value:g}"
    return power_of_ten(value).replace(".00", "").removeprefix("1×")
