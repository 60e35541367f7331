"""The record of a capture."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from dndx.kernels.cfa import ColourFilter
from dndx.records.fields import Iso, Whole
from dndx.records.transition import _Box, _check_lengths, _Model, _Numbers


class _Details(_Model):
    listed_in: str = ""
    checksum: str = ""
    sensor: str = ""
    stamp: Annotated[list[Any], Field(min_length=1)] = Field(default=[None])
    stated: dict[str, Any] = Field(default={})
    copies: dict[str, Any] = Field(default={})
    warnings: list[str] = Field(default=[])
    level: float = 0.0
    thumbnail: str | None = None
    taken_at: str = ""
    truth_of: str = ""
    covered: _Box = Field(default=[0] * 4)


class CaptureRecord(_Model):
    name: str
    scene: str
    camera: str
    iso: Iso
    exposure_time: float | None
    f_number: float | None
    role: str
    cfa: str
    shape: Annotated[list[Annotated[Whole, Field(gt=0)]], Field(min_length=3, max_length=3)]
    black_level: list[float]
    white_level: float
    clip_low: _Numbers
    clip_high: _Numbers
    white_balance: _Numbers | None
    colour_matrix: list[_Numbers] | None
    orientation: Whole
    source: str
    digest: str
    details: _Details

    @model_validator(mode="after")
    def _fits_its_channels(self) -> Self:
        channels = list(ColourFilter.parse(self.cfa).channels)
        _check_lengths(self.shape[0], channels, self.black_level, self.clip_low, self.clip_high)
        if self.colour_matrix:
            _check_lengths(len(self.colour_matrix[0]), *self.colour_matrix)
        if self.white_level <= max(self.black_level):
            raise ValueError("the white level is not above the black level")
        return self
