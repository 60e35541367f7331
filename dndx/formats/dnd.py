"""The files of DND: a folder's `info.mat`, and the MAT files of a submission."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from dndx.errors import DndxError
from dndx.formats.mat import MatFile, new_mat, read_mat
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.kernels.srgb import GAMMA, Colour, matrix_from_xyz, xyz_matrix
from dndx.kernels.types import Array

_PATTERN_COLOURS = "RGBCMYEW"  # `pattern` counts them from 1; DND itself has the first three
_VERSION = "1.0"  # of the DND kit, which a submission states
_LOOSE_NAMES = ("Idenoised_crop", "denoised_crop")  # the kit's, and that of a much used variant
# A submission may take three doubles a pixel, and enough more for a wrong shape to be named.
_MOST_BYTES_A_PIXEL, _SPARE_BYTES = 24, 16 << 20
_REMEDY = "Write the bundle with `dndx bundle`, or with the DND kit's bundler."


@dataclass(frozen=True, kw_only=True)
class DndImage:
    """One entry of `info.mat`. Entry i describes the file numbered i + 1."""

    camera: str
    cfa: ColourFilter  # of the image as stored: any rotation is already applied
    boxes: tuple[Box, ...]  # in sensor pixels, from 0, ends excluded
    nlf: tuple[float, float]  # variance = a * intensity + b, for all channels
    sigma_raw: Array  # (crop, channel), in the order of `cfa.channels`
    sigma_srgb: Array  # (crop,)
    colour: Colour | None
    black_level: float  # in counts; the images are already scaled to [0, 1]
    white_level: float
    base_iso: int
    # What an export from a store adds: `scene`, `name`, `iso`, `digest` of the noisy counts,
    # `nlf` (channel, 2), the `input_key` and the `options` of the crops.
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
            "angle": 0.0,  # nothing is left to rotate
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


@dataclass
class Submitted:
    """One image's crops. Each is an array, or the text of what is wrong with it."""

    crops: list[Array | str]
    is_raw: bool | None = None  # None if the file does not tell
    faults: list[str] = field(default_factory=list)  # of the file as a whole


def file_name(number: int) -> str:
    return f"{number:04d}.mat"


def write_submission(path: Path, crops: Sequence[Array], *, is_raw: bool) -> None:
    """MAT 5, as the kit's Python bundler writes it."""
    cell = np.empty(len(crops), object)
    for index, crop in enumerate(crops):
        cell[index] = crop.astype(np.float32)
    with path.open("wb") as file:
        savemat(file, {"Idenoised": cell, "israw": is_raw, "eval_version": _VERSION})


def read_submission(folder: Path, number: int, boxes: Sequence[Box]) -> Submitted:
    """From the image's file, or else from the files for single crops that the kit bundles."""
    path = folder / file_name(number)
    loose = [folder / f"{number:04d}_{crop:02d}.mat" for crop in range(1, len(boxes) + 1)]
    most = _SPARE_BYTES + _MOST_BYTES_A_PIXEL * sum(math.prod(box.shape) for box in boxes)
    try:
        if not path.exists() and any(file.exists() for file in loose):
            found = Submitted([_loose(file, most) for file in loose])
        else:
            found = _bundled(path, len(boxes), most)
    except DndxError as error:
        return Submitted([], faults=[str(error)])
    arrays = [crop for crop in found.crops if isinstance(crop, np.ndarray)]
    are_raw = {crop.ndim == 2 for crop in arrays if crop.ndim == 2 or crop.shape[2:] == (3,)}
    if len(are_raw) == 1 and found.is_raw not in are_raw:
        kind = "raw mosaics" if True in are_raw else "sRGB pictures"
        if found.is_raw is not None:
            found.faults.append(
                f"israw is {found.is_raw}, but the crops are {kind}. Turn it round."
            )
        found.is_raw = are_raw.pop()
    depth = () if found.is_raw in (True, None) else (3,)
    found.crops = [
        _checked(c, (*box.shape, *depth)) for c, box in zip(found.crops, boxes, strict=True)
    ]
    return found


def _bundled(path: Path, count: int, most_bytes: int) -> Submitted:
    if not path.exists():
        raise DndxError(f"{path} is missing. A bundle has a file for every image.")
    variables = read_mat(path, ("Idenoised", "israw", "eval_version"), most_bytes=most_bytes)
    cell, is_raw, version = (variables.get(n) for n in ("Idenoised", "israw", "eval_version"))
    if not isinstance(cell, list):
        came = "is missing" if cell is None else "is no cell array"
        raise DndxError(f"the variable Idenoised {came}. {_REMEDY}")
    if len(cell) != count:
        raise DndxError(
            f"Idenoised holds {len(cell)} crops, and the image has {count}. Give all, in order."
        )
    found = Submitted(
        [c if isinstance(c, np.ndarray) else "it is no array of numbers." for c in cell]
    )
    if isinstance(is_raw, np.ndarray) and is_raw.size == 1 and is_raw.item() in (0, 1):
        found.is_raw = bool(is_raw.item())
    else:
        found.faults.append(f"israw is missing, or neither true nor false. {_REMEDY}")
    if not isinstance(version, str) or version != _VERSION:
        found.faults.append(f"eval_version is missing, or not the text '{_VERSION}'. {_REMEDY}")
    return found


def _loose(path: Path, most_bytes: int) -> Any:
    try:
        variables = read_mat(path, _LOOSE_NAMES, most_bytes=most_bytes)
    except DndxError as error:
        return str(error)
    values = [value for value in variables.values() if isinstance(value, np.ndarray)]
    return values[0] if values else f"{path} has no array {_LOOSE_NAMES[0]}."


def _checked(crop: Array | str, shape: tuple[int, ...]) -> Array | str:
    if isinstance(crop, str):
        return crop
    if crop.dtype.kind not in "fiu":
        return f"it holds {crop.dtype}. Give real numbers, as float32."
    if crop.shape != shape:
        hint = "Interleave the planes to a mosaic" if len(shape) == 2 else "Put the channels last"
        is_planes = crop.ndim == 3 and crop.size == np.prod(shape)
        remedy = hint if is_planes else "Cut the boxes of info.mat, which include both ends"
        return f"its shape is {crop.shape}, not {shape}. {remedy}."
    if count := np.count_nonzero(~np.isfinite(crop)):
        return f"it has NaN or infinity in {count} of {crop.size} values. Fix the denoiser."
    # A denoiser may overshoot here and there, but not by this much on a hundredth of the pixels.
    if np.mean((crop > 2) | (crop < -1)) > 0.01:
        span = f"{crop.min():.4g} to {crop.max():.4g}"
        return f"its values range from {span}. Scale them to [0, 1], not to 255."
    return crop.clip(-1, 2).astype(np.float32)
