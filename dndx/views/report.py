"""The report as one HTML page, which holds its pictures and runs no script."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter

import dndx
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box
from dndx.sources.shutter import marking
from dndx.views import rendering
from dndx.views.axes import power_of_ten
from dndx.views.rendering import (
    Tone,
    crop_uris,
    data_uri,
    mask_picture,
    preview_uri,
    residual_picture,
)
from dndx.views.residuals import STAGES, overview, smoothed
from dndx.views.score_plots import SPACE_NAMES
from dndx.views.thumbnails import DownsampleGrid, PairPixels

_MOST_CELLS = 1024
_PREVIEW_SIDE = 720
_CROP_SIDE = 336  # sensor pixels; a multiple of the usual periods

# Text stays text in the charts, so the browser's fonts draw any script.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "dndx", "font.size": 9.5, "text.usetex": False}


@dataclass(frozen=True, kw_only=True)
class PairPictures:
    previews: dict[str, str]  # data URIs of "noisy", "truth" and "mask"
    residuals: dict[str, str]  # by stage
    statistics: dict[str, dict[str, float]]  # by stage
    size: tuple[int, int]  # of the upright frame
    crops: list[str]  # noisy and truth
    crop_corners: Array  # top left and bottom right in the upright frame, as y and x
    brightening: float
    crop_brightening: float
    has_colour_data: bool


def pair_pictures(pixels: PairPixels, stages: Sequence[str], budget: int) -> Delayed:
    """Lazy `PairPictures` whose files take at most `budget` bytes together."""
    cells = DownsampleGrid.over(pixels.cfa, pixels.shape, _MOST_CELLS)
    return task("pictures", _finish, pixels, cells, overview(cells, pixels, stages), stages, budget)


def _finish(
    pixels: PairPixels,
    cells: DownsampleGrid,
    found: dict[str, Any],
    stages: Sequence[str],
    budget: int,
) -> PairPictures:
    tone, turn = Tone.fit(pixels.cfa, pixels.colour, found["truth"]), pixels.orientation
    previews = {name: tone.picture(found[name]) for name in ("noisy", "truth")}
    previews["mask"] = mask_picture(previews["truth"], found["flags"])
    box = _telling_crop(cells, previews["truth"], found["flags"].max(axis=0))
    noisy, truth = pixels.noisy(box), pixels.truth(box)
    close = tone.brightened_for(cells.colours(truth))  # the crop may lie in the shadows
    corners = turn.to_screen(np.reshape(box, (2, 2)) * pixels.cfa.period, pixels.size)

    def encode(picture: Array, share: float) -> str:
        return preview_uri(turn.upright(picture), _PREVIEW_SIDE, int(share * budget))

    return PairPictures(
        previews={name: encode(picture, 0.11) for name, picture in previews.items()},
        residuals={s: encode(residual_picture(smoothed(cells, found[s])), 0.07) for s in stages},
        statistics={stage: found[f"sums {stage}"].statistics() for stage in stages},
        size=turn.screen_size(pixels.size),
        crops=crop_uris(
            [turn.upright(close.detail(c)) for c in (noisy, truth)], int(0.39 * budget)
        ),
        crop_corners=np.sort(corners, axis=0),
        brightening=tone.brightening,
        crop_brightening=close.brightening,
        has_colour_data=pixels.colour is not None or len(pixels.cfa.channels) == 1,
    )


def _telling_crop(cells: DownsampleGrid, picture: Array, flagged: Array) -> Box:
    """A place with much detail and few flagged pixels."""
    grey = np.pad(picture.mean(axis=-1, dtype=np.float32), ((0, 1), (0, 1)), "edge")
    edges = np.abs(np.diff(grey, axis=0))[:, :-1] + np.abs(np.diff(grey, axis=1))[:-1]
    span = np.minimum(max(_CROP_SIDE // cells.side, 1), flagged.shape)
    worth = uniform_filter(np.sqrt(edges) + 1, span) * uniform_filter(1 - flagged, span) ** 8
    # Only centres about which the crop fits.
    fitting = worth[span[0] // 2 :, span[1] // 2 :][tuple(map(slice, flagged.shape - span + 1))]
    first = np.array(np.unravel_index(fitting.argmax(), fitting.shape))
    return Box(*(first * cells.step).tolist(), *((first + span) * cells.step).tolist())


def render_page(**content: Any) -> bytes:
    """`content` is what templates/report.html names."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dndx.views"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "power": _power, "marking": marking}
    environment.globals |= {
        "version": dndx.__version__,
        "colours": rendering,
        "stages": STAGES,
        "chart": _chart,
        "plots": dndx.views,
        "spaces": SPACE_NAMES,
    }
    return environment.get_template("report.html").render(content).encode(errors="replace")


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
