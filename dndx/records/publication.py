"""What a published store says of itself."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import BeforeValidator, Field, StringConstraints

from dndx.records.fields import Numbers
from dndx.records.scoring import ExportRecord

_Words = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


@dataclass(frozen=True, kw_only=True)
class Card:
    """What the publishers write."""

    title: _Words
    authors: Annotated[tuple[_Words, ...], BeforeValidator(_as_list), Field(min_length=1)]
    license: _Words
    version: _Words
    description: str = ""
    url: str = ""  # of the published folder
    citation: str = ""
    contact: str = ""  # where submissions go


@dataclass(frozen=True, kw_only=True)
class TestImage:
    """What a denoiser gets of a frame of the test split, besides its `ExportedImage`."""

    capture: str  # its group
    sigma: Numbers  # (crop, channel)
    sigma_srgb: Numbers  # (crop,)


@dataclass(frozen=True, kw_only=True)
class Publication:
    card: Card
    date: str  # ISO 8601
    key: str  # a fingerprint of the data
    export: ExportRecord  # the test split's crops and noise
    images: tuple[TestImage, ...]  # in the same order
