"""The records of a pair and of its mask."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from dndx.records.transition import _check_lengths, _Model, _Numbers, _Two


class MaskRecord(_Model):
    masked: int


class _Parameters(_Model):
    method: str


class _Summary(_Model):
    alpha1: _Numbers
    alpha2: _Numbers
    shift: _Two
    rotation: float | None
    noise: list[_Two]
    error: list[_Two]
    noise_error: list[_Two]
    truth_psnr: float | None
    truth_psnr_low: float | None = None
    truth_psnr_high: float | None = None
    residual: dict[str, float | None]
    fractions: dict[str, float | None]
    verdict: str
    advice: list[str]

    @model_validator(mode="after")
    def _fits_its_channels(self) -> Self:
        _check_lengths(len(self.alpha1), self.alpha2, self.noise, self.error, self.noise_error)
        if self.fractions.get("valid") is None:
            raise ValueError("the share of valid pixels is missing")
        return self


class PairRecord(_Model):
    noisy: str
    references: Annotated[list[str], Field(min_length=1)]
    parameters: _Parameters
    summary: _Summary
