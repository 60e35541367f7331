"""`info.mat` of a DND folder: for each image its camera, its noise and its boxes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dndx.errors import DndxError
from dndx.formats.mat import MatFile, read_mat
from dndx.kernels.boxes import Box
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.srgb import Colour, matrix_from_xyz
from dndx.kernels.types import Array

_PATTERN_COLOURS = "RGBCMYEW"  # `pattern` counts them from 1; DND itself has the first three


@dataclass(frozen=True, kw_only=True)
class DndImage:
    """One entry of `info.mat`. Entry i describes the file numbered i + 1."""

    camera: str
    cfa: ColourFilter  # of the image as stored: any turn is already applied
    boxes: tuple[Box, ...]  # in sensor pixels, from 0, ends excluded
    nlf: tuple[float, float]  # variance = a * intensity + b, for all channels
    sigma_raw: Array  # (crop, channel), in the order of `cfa.channels`
    sigma_srgb: Array  # (crop,)
    colour: Colour | None
    black_level: float  # in counts; the images are already scaled to [0, 1]
    white_level: float
    base_iso: int
    angle: float = 0.0
    # What an export from a store adds: `scene`, `name`, `iso`, `nlf` (channel, 2) and `pair`.
    origin: dict[str, Any] | None = None


def read_info(source: MatFile) -> list[DndImage]:
    """The entries of an `info.mat`, in the order of the image files."""
    info = read_mat(source, ["info"]).get("info")
    try:
        return [_image(entry) for entry in (info if isinstance(info, list) else [info])]
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise DndxError(
            f"{source} is not the info.mat of a DND folder ({type(error).__name__}: {error}). It "
            "needs the struct array `info`, with boundingboxes, nlf, sigma_raw, sigma_srgb and "
            "camera; copy the file again."
        ) from error


def _image(entry: dict[str, Any]) -> DndImage:
    camera = entry["camera"]
    rows = ("".join(_PATTERN_COLOURS[int(n) - 1] for n in row) for row in camera["pattern"])
    cfa = ColourFilter(tuple(rows))
    corners = np.reshape(entry["boundingboxes"], (-1, 4)).astype(int) - (1, 1, 0, 0)
    by_site = np.reshape(entry["sigma_raw"], (len(corners), *cfa.period))
    origin = entry.get("dndx")
    return DndImage(
        camera=camera["type"],
        cfa=cfa,
        boxes=tuple(Box(*box) for box in corners.tolist()),
        nlf=(entry["nlf"]["a"].item(), entry["nlf"]["b"].item()),
        sigma_raw=np.stack([by_site[:, i, j] for i, j in cfa.sites], axis=1),
        sigma_srgb=np.reshape(entry["sigma_srgb"], len(corners)),
        colour=_colour(camera, cfa, origin),
        black_level=camera["blacklevel"].item(),
        white_level=camera["whitelevel"].item(),
        base_iso=int(camera["baseISO"].item()),
        angle=camera["angle"].item(),
        origin=origin and origin | {"iso": int(origin["iso"].item())},
    )


def _colour(camera: dict[str, Any], cfa: ColourFilter, origin: Any) -> Colour | None:
    if origin:
        balance, matrix = origin["white_balance"], origin["colour_matrix"]
        return Colour(cfa, np.ravel(balance), matrix) if np.size(matrix) else None
    neutral = np.ravel(camera["AsShotNeutral"])
    gains = dict(zip("RGB", neutral[1] / neutral, strict=True))
    matrices = [np.reshape(camera[name], (3, 3)) for name in ("ColorMatrix2", "ColorMatrix1")]
    # The file does not say which matrix is for daylight, and the order differs between cameras.
    # One fitted under tungsten light needs more of Z to explain the same blue.
    daylight = min(matrices, key=lambda matrix: matrix[2, 2] / matrix[1, 1])
    return Colour(cfa, np.array([gains[c] for c in cfa.colours]), matrix_from_xyz(daylight))
