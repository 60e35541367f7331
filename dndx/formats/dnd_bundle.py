"""A DND submission: for each image a MAT file that holds its denoised crops."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dndx.errors import DndxError
from dndx.formats.mat import read_mat
from dndx.kernels.boxes import Box
from dndx.kernels.types import Array

_VERSION = "1.0"
_LOOSE_NAMES = ("Idenoised_crop", "denoised_crop")  # the kit's, and that of a much used variant
_REMEDY = "Write the bundle with `dndx bundle`, or with the DND kit's bundler."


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
    from scipy.io import savemat

    cell = np.empty(len(crops), object)
    for index, crop in enumerate(crops):
        cell[index] = crop.astype(np.float32)
    with path.open("wb") as file:
        savemat(file, {"Idenoised": cell, "israw": is_raw, "eval_version": _VERSION})


def read_submission(folder: Path, number: int, boxes: Sequence[Box]) -> Submitted:
    """From the image's file, or else from the files for single crops that the kit bundles."""
    path = folder / file_name(number)
    loose = [folder / f"{number:04d}_{crop:02d}.mat" for crop in range(1, len(boxes) + 1)]
    try:
        is_loose = not path.exists() and any(file.exists() for file in loose)
        found = (
            Submitted([_loose(file) for file in loose]) if is_loose else _bundled(path, len(boxes))
        )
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


def _bundled(path: Path, count: int) -> Submitted:
    if not path.exists():
        raise DndxError(f"{path} is missing. A bundle has a file for every image.")
    variables = read_mat(path, ("Idenoised", "israw", "eval_version"))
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


def _loose(path: Path) -> Any:
    try:
        values = [v for v in read_mat(path, _LOOSE_NAMES).values() if isinstance(v, np.ndarray)]
    except DndxError as error:
        return str(error)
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
        return f"it has NaN or infinity in {count} of {crop.size} values. Mend the denoiser."
    # A denoiser may overshoot here and there, but not by this much on a hundredth of the pixels.
    if np.mean((crop > 2) | (crop < -1)) > 0.01:
        span = f"{crop.min():.4g} to {crop.max():.4g}"
        return f"its values range from {span}. Scale them to [0, 1], not to 255."
    return crop.clip(-1, 2).astype(np.float32)
