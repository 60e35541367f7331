"""The records of crops, scores and exports."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from dndx.errors import UsageError
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.records.fields import Number, Numbers, Whole, from_json


def _within_limits(box: Box) -> Box:
    return Box(*from_json(list[Whole], box))


def _is_a_row(values: Array) -> Array:
    if values.ndim != 1 or not values.size:
        raise ValueError("it is no list with a number for each channel")
    return values


_Box = Annotated[Box, AfterValidator(_within_limits)]  # in sensor pixels
_ByChannel = Annotated[Numbers, AfterValidator(_is_a_row)]


@dataclass(frozen=True)
class CropOptions:
    count: int = 20
    size: int = 512  # sensor pixels
    seed: int = 0

    def __post_init__(self) -> None:
        limits = {"crops": (self.count, 1), "crop_size": (self.size, 16), "seed": (self.seed, 0)}
        for name, (value, least) in limits.items():
            if not isinstance(value, Integral) or value < least:
                raise UsageError(f"{name} is {value!r}. Give a whole number of {least} or more.")


@dataclass(frozen=True, kw_only=True)
class Crop:
    """A box, and what was measured in it on valid pixels."""

    box: _Box
    sigma: _ByChannel  # of the residual, noisy minus truth
    sigma_srgb: Number  # NaN without colour data
    truth_error: _ByChannel  # the variance of the truth's own error; NaN where it is not known
    truth_error_srgb: _ByChannel


@dataclass(frozen=True, kw_only=True)
class CropsRecord:
    pair: str  # the key of the ground truth
    options: CropOptions
    default: CropOptions | None = None  # for the next call, where that is not `options`
    crops: tuple[Crop, ...]


@dataclass(frozen=True)
class Score:
    psnr: Number = np.nan
    ssim: Number = np.nan
    psnr_corrected: Number = np.nan


@dataclass(frozen=True)
class OwnScore:
    """By a metric of the user's."""

    version: str  # equal for all values that the same function gave
    time: Number  # of the call, in seconds since 1970
    raw: Number = np.nan
    srgb: Number = np.nan


@dataclass(frozen=True)
class CropScore:
    box: _Box
    raw: Score = Score()
    srgb: Score = Score()
    seconds: Number = np.nan
    fault: str | None = None  # why there is no score
    likely_fault: str | None = None  # why the score may mean nothing
    correction: Whole = 1  # the revision of the correction in `psnr_corrected`
    own: dict[str, OwnScore] = field(default_factory=dict)  # by the metric's name

    @property
    def scores(self) -> Array:
        """(evaluated_on, metric)"""
        return np.array([(on.psnr, on.ssim, on.psnr_corrected) for on in (self.raw, self.srgb)])


@dataclass(frozen=True, kw_only=True)
class ScoresRecord:
    """One denoiser on one pair, in one space and under one convention."""

    pair: str  # the key of the ground truth
    pair_slot: str
    denoiser: str
    version: str  # equal for all scores that the same denoiser made
    applied_on: Annotated[str, Field(pattern="^(raw|vst|srgb)$")]
    convention: dict[str, str | int]  # as `Convention.describe` words it
    sample_box: _Box | None  # the part of the frame that the picture `sample` shows
    crops: tuple[CropScore, ...]
    link: str = ""  # that an entrant gave, for the leaderboard

    def __post_init__(self) -> None:
        if not isinstance(self.convention.get("revision"), int):
            raise ValueError("the convention has no revision")


@dataclass(frozen=True, kw_only=True)
class ExportedImage:
    digest: str  # of the noisy frame's counts
    label: str
    boxes: Annotated[tuple[_Box, ...], Field(min_length=1)]
    # What a denoiser gets of it. Exports of dndx 0.1 do not say.
    input_key: str | None = None  # see `PairReader.input_key`
    noise: tuple[tuple[Number, Number], ...] = ()  # β1 and β2 of each channel


@dataclass(frozen=True)
class ExportRecord:
    options: CropOptions
    images: tuple[ExportedImage, ...]
    version: str = ""  # of the published data set whose test split this is
