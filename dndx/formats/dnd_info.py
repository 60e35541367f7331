"""`info.mat` of a DND folder: for each image its camera, its noise and its boxes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dndx.errors import DndxError
from dndx.formats.mat import MatFile, read_mat
from dndx.kernels.boxes import Box
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.srgb import GAMMA, Colour, matrix_from_xyz, xyz_matrix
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
    # What an export from a store adds: `scene`, `name`, `iso`, `digest` of the noisy counts,
    # `nlf` (channel, 2), and the `options` of the crops.
    origin: dict[str, Any] | None = None


def read_info(source: MatFile) -> list[DndImage]:
    """The entries of an `info.mat`, in the order of the image files."""
    info: Any = read_mat(source, ["info"]).get("info")
    try:
        return [_image(entry) for entry in (info if isinstance(info, list) else [info])]
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise DndxError(
            f"{source} is not the info.mat of a DND folder ({type(error).__name__}: {error}). It "
            "needs the struct array `info`, with boundingboxes, nlf, sigma_raw, sigma_srgb and "
            "camera; copy the file again."
        ) from error


def read_folder(folder: Path) -> list[DndImage]:
    if not (folder / "info.mat").is_file():
        raise DndxError(
            f"{folder} has no info.mat. Name a DND folder, such as `dndx export` writes."
        )
    return read_info(folder / "info.mat")


def write_info(images: Sequence[DndImage], path: Path) -> None:
    """With the fields of the real file, and `dndx` for what those cannot hold."""
    from dndx.formats.mat_writer import new_mat

    with new_mat(path) as mat:
        mat.put("info", [_entry(image) for image in images])


def _entry(image: DndImage) -> dict[str, Any]:
    cfa, colour, nothing = image.cfa, image.colour, np.empty((0, 0))
    matrix, neutral = xyz_matrix(colour) if colour else (nothing, nothing)
    tent = np.outer((0.5, 1, 0.5), (0.5, 1, 0.5))
    cross = np.array([[0, 0.25, 0], [0.25, 1, 0.25], [0, 0.25, 0]])
    return {
        "boundingboxes": np.add(image.boxes, (1, 1, 0, 0)),
        "camera": {
            "type": image.camera,
            "debayerMatrices": (tent, cross, tent) if cfa.is_bayer else nothing,
            "blacklevel": image.black_level,
            "whitelevel": image.white_level,
            "baseISO": image.base_iso,
            "pattern": np.array([[_PATTERN_COLOURS.index(c) + 1 for c in row] for row in cfa.rows]),
            "bayertype": "".join(cfa.rows).lower(),
            "gamma": GAMMA,
            "ColorMatrix1": matrix.ravel(),
            "ColorMatrix2": matrix.ravel(),
            "AsShotNeutral": neutral,
            "angle": image.angle,
        },
        "nlf": dict(zip("ab", image.nlf, strict=True)),
        "sigma_raw": np.array([cfa.merge(sigma[:, None, None]) for sigma in image.sigma_raw]),
        "sigma_srgb": image.sigma_srgb[:, None],
        "dndx": {
            **(image.origin or {}),
            "white_balance": colour.white_balance if colour else nothing,
            "colour_matrix": colour.matrix if colour else nothing,
        },
    }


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
