"""The records of crops, scores and exports."""

from typing import Annotated

from pydantic import Field

from dndx.records.transition import _Box, _Model, _Numbers


class _CropOptions(_Model):
    count: int
    size: int
    seed: int


class _Crop(_Model):
    box: _Box
    sigma: Annotated[_Numbers, Field(min_length=1)]
    sigma_srgb: float | None
    truth_error: _Numbers
    truth_error_srgb: _Numbers


class CropsRecord(_Model):
    pair: str
    options: _CropOptions
    crops: list[_Crop]


class _Convention(_Model):
    convention: str = "dnd"
    revision: int


class _CropScore(_Model):
    box: _Box
    raw: dict[str, float | None]
    srgb: dict[str, float | None]
    seconds: float | None
    fault: str | None


class ScoresRecord(_Model):
    pair: str
    pair_slot: str
    denoiser: str
    version: str
    applied_on: Annotated[str, Field(pattern="^(raw|vst|srgb)$")]
    convention: _Convention
    sample_box: _Box | None
    crops: list[_CropScore]


class _ExportedImage(_Model):
    digest: str
    label: str
    boxes: list[_Box]


class ExportRecord(_Model):
    options: _CropOptions
    images: list[_ExportedImage]
