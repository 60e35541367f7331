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
        artists, names = zip(*entries, strict=True)
        ax.legend(artists, list(map(literal, shortened(names))), **placed)


def shortened(names: Sequence[str], most: int = 28) -> list[str]:
    """So that they leave room for the chart. Each keeps the part that tells it from the others.

    >>> shortened(["runs/2024/unet-large/epoch10.onnx", "runs/2024/unet-small/epoch10.onnx"], 12)
    ['runs…t-larg…', 'runs…t-smal…']
    """

    def short(name: str) -> str:
        if len(name) <= most:
            return name
        shared = [_shared_length(name, other) for other in names if other != name]
        head = most // 3
        rest = most - head - 1
        start = min(max(shared, default=len(name)) - rest // 3, len(name) - rest)
        text = name if start <= head else f"{name[:head]}…{name[start:]}"
        return text if len(text) <= most else f"{text[: most - 1]}…"

    return list(map(short, names))


def _shared_length(first: str, second: str) -> int:
    differing = (i for i, (a, b) in enumerate(zip(first, second, strict=False)) if a != b)
    return next(differing, min(len(first), len(second)))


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
