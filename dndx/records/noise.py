"""The record of a calibration."""

from typing import Any, Self

from pydantic import model_validator

from dndx.records.fields import Iso
from dndx.records.transition import _check_lengths, _Model, _Numbers


class NoiseRecord(_Model):
    camera: str
    isos: list[Iso]
    channels: list[str]
    origin: list[str]
    details: dict[str, Any]
    beta1: list[_Numbers]
    beta2: list[_Numbers]
    beta1_stderr: list[_Numbers]
    beta2_stderr: list[_Numbers]

    @model_validator(mode="after")
    def _fits_its_labels(self) -> Self:
        for table in (self.beta1, self.beta2, self.beta1_stderr, self.beta2_stderr):
            _check_lengths(len(self.isos), table, self.origin)
            _check_lengths(len(self.channels), *table)
        return self
