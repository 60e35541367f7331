"""The pictures of one pair in the report, made and encoded by tasks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.views.rendering import Tone, mask_picture, picture_uri, preview_uri, residual_picture
from dndx.views.residuals import overview, smoothed
from dndx.views.thumbnails import DownsampleGrid, PairPixels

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


def pair_pictures(pixels: PairPixels, stages: Sequence[str], scale: float) -> Delayed:
    """Lazy `PairPictures` whose sides are `scale` times the largest."""
    grid = DownsampleGrid.over(pixels.cfa, pixels.shape, _MOST_CELLS)
    return task("pictures", _finish, pixels, grid, overview(grid, pixels, stages), stages, scale)


def _finish(
    pixels: PairPixels,
    grid: DownsampleGrid,
    found: dict[str, Any],
    stages: Sequence[str],
    scale: float,
) -> PairPictures:
    tone, orientation = Tone.fit(pixels.cfa, pixels.colour, found["truth"]), pixels.orientation
    previews = {name: tone.picture(found[name]) for name in ("noisy", "truth")}
    previews["mask"] = mask_picture(previews["truth"], found["flags"])
    box = _detailed_crop(
        grid, previews["truth"], found["flags"].max(axis=0), int(scale * _CROP_SIDE)
    )
    noisy, truth = pixels.noisy(box), pixels.truth(box)
    close = tone.brightened_for(grid.colours(truth))  # the crop may lie in the shadows
    corners = orientation.to_screen(np.reshape(box, (2, 2)) * pixels.cfa.period, pixels.size)

    def encode(picture: Array) -> str:
        return preview_uri(orientation.upright(picture), int(scale * _PREVIEW_SIDE))

    return PairPictures(
        previews={name: encode(picture) for name, picture in previews.items()},
        residuals={s: encode(residual_picture(smoothed(grid, found[s]))) for s in stages},
        statistics={stage: found[f"sums {stage}"].statistics() for stage in stages},
        size=orientation.screen_size(pixels.size),
        crops=[picture_uri(orientation.upright(close.detail(c))) for c in (noisy, truth)],
        crop_corners=np.sort(corners, axis=0),
        brightening=tone.brightening,
        crop_brightening=close.brightening,
        has_colour_data=pixels.colour is not None or len(pixels.cfa.channels) == 1,
    )


def _detailed_crop(grid: DownsampleGrid, picture: Array, flagged: Array, side: int) -> Box:
    """A place with much detail and few flagged pixels."""
    grey = np.pad(picture.mean(axis=-1, dtype=np.float32), ((0, 1), (0, 1)), "edge")
    edges = np.abs(np.diff(grey, axis=0))[:, :-1] + np.abs(np.diff(grey, axis=1))[:-1]
    span = np.minimum(max(side // grid.side, 1), flagged.shape)
    merit = uniform_filter(np.sqrt(edges) + 1, span) * uniform_filter(1 - flagged, span) ** 8
    # Only centres about which the crop fits.
    fitting = merit[span[0] // 2 :, span[1] // 2 :][tuple(map(slice, flagged.shape - span + 1))]
    first = np.array(np.unravel_index(fitting.argmax(), fitting.shape))
    return Box(*(first * grid.step).tolist(), *((first + span) * grid.step).tolist())
