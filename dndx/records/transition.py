"""TRANSITION: what the untyped records share."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from dndx.records.fields import Whole

_Box = Annotated[list[Whole], Field(min_length=4, max_length=4)]
_Numbers = list[float | None]
_Two = Annotated[_Numbers, Field(min_length=2, max_length=2)]


class _Model(BaseModel):
    model_config = ConfigDict(strict=True, defer_build=True, allow_inf_nan=False)


def _check_lengths(length: int, *lists: list[Any]) -> None:
    if any(len(values) != length for values in lists):
        raise ValueError("its lists differ in length")
