"""The report's pictures of one pair, made and encoded on the cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from dndx.graphs.tasks import Lazy, task
from dndx.kernels.boxes import Box
from dndx.kernels.types import Array
from dndx.views.cells import Cells
from dndx.views.colours import Tone, mask_picture, residual_picture
from dndx.views.encoding import crop_uris, preview_uri
from dndx.views.overview import overview
from dndx.views.pixels import PairPixels
from dndx.views.residuals import smoothed

_MOST_CELLS = 1024
_PREVIEW_SIDE = 720
_CROP_SIDE = 336  # sensor pixels; a multiple of the usual periods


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


def pair_pictures(pixels: PairPixels, stages: Sequence[str], budget: int) -> Lazy:
    """Lazy `PairPictures` whose files take at most `budget` bytes together."""
    cells = Cells.over(pixels.cfa, pixels.shape, _MOST_CELLS)
    return task("pictures", _finish, pixels, cells, overview(cells, pixels, stages), stages, budget)


def _finish(
    pixels: PairPixels, cells: Cells, found: dict[str, Any], stages: Sequence[str], budget: int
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


def _telling_crop(cells: Cells, picture: Array, flagged: Array) -> Box:
    """A place with much detail and few flagged pixels."""
    grey = np.pad(picture.mean(axis=-1, dtype=np.float32), ((0, 1), (0, 1)), "edge")
    edges = np.abs(np.diff(grey, axis=0))[:, :-1] + np.abs(np.diff(grey, axis=1))[:-1]
    span = np.minimum(max(_CROP_SIDE // cells.side, 1), flagged.shape)
    worth = uniform_filter(np.sqrt(edges) + 1, span) * uniform_filter(1 - flagged, span) ** 8
    # Only centres about which the crop fits.
    fitting = worth[span[0] // 2 :, span[1] // 2 :][tuple(map(slice, flagged.shape - span + 1))]
    first = np.array(np.unravel_index(fitting.argmax(), fitting.shape))
    return Box(*(first * cells.step).tolist(), *((first + span) * cells.step).tolist())
