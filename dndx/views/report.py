"""The report as one HTML page, which holds its pictures and runs no script."""

import io
import math
import re
import warnings
from collections.abc import Callable, Collection
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

import dndx
from dndx.evaluation.tables import SPACE_NAMES
from dndx.sources.shutter import marking
from dndx.views import noise_plots, rendering
from dndx.views.axes import power_of_ten
from dndx.views.rendering import data_uri
from dndx.views.residuals import STAGES

# Text stays text in the charts, so the browser's fonts draw any script.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "dndx", "font.size": 9.5, "text.usetex": False}


def render_page(template: str, private: Collection[str], **content: Any) -> bytes:
    """`content` is what the template names. No text shows any of the `private` folders."""
    longest_first = sorted(filter(None, private), key=len, reverse=True)
    folders = re.compile(rf"(?<![\w./])(?:{'|'.join(map(re.escape, longest_first))})[/\\]")

    def without_folders(value: object) -> object:
        is_text = type(value) is str and not value.startswith("data:")  # and no finished markup
        return folders.sub("", str(value)) if is_text and longest_first else value

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dndx.views"),
        autoescape=True,
        finalize=without_folders,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "power": _power, "marking": marking}
    environment.globals |= {
        "version": dndx.__version__,
        "colours": rendering,
        "noise_plots": noise_plots,
        "stages": STAGES,
        "chart": _chart,
        "plots": dndx.views,
        "spaces": SPACE_NAMES,
    }
    return environment.get_template(template).render(content).encode(errors="replace")


def _chart(plot: Callable[..., Any], *data: Any, size: tuple[float, float], **options: Any) -> str:
    """The data URI of a plot, without the title that the page's own headings make needless."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure, drawing = Figure(size, layout="constrained"), io.BytesIO()
        plot(*data, ax=figure.add_subplot(), **options).set_title("")
        figure.savefig(drawing, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Type")))
    return data_uri(drawing.getvalue(), "svg+xml")


def _number(value: float | None, form: str, unit: str = "") -> str:
    if value is None or math.isnan(value):
        return "–"
    return format(value, form).replace("-", "−").replace("inf", "∞") + unit


def _power(value: float) -> str:
    return power_of_ten(value) if 0 < value < math.inf else _number(value, "g")
