"""Records as JSON, and the types of their fields.

A record is a frozen dataclass whose fields are the stored keys. It is declared once, and pydantic
checks it as it is read. Keys that a later release added are passed over, and None stands for NaN.
"""

import dataclasses
import functools
from collections.abc import Mapping
from math import isfinite
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, TypeAdapter

from dndx.kernels.types import Array

_Record = TypeVar("_Record")

_LARGEST = 2**24  # of a side or a position in pixels; far above any camera's


def _floats(value: Any) -> Array:
    try:
        return np.array(value, float)
    except (TypeError, OverflowError) as error:
        raise ValueError("it is no table of numbers") from error


Whole = Annotated[int, Field(ge=0, le=_LARGEST)]
Iso = Annotated[int, Field(ge=0, lt=2**63)]
Number = Annotated[float, BeforeValidator(lambda value: np.nan if value is None else value)]
Numbers = Annotated[Array, PlainValidator(_floats)]


def from_json(model: type[_Record], value: Any) -> _Record:
    """Raises pydantic's `ValidationError` if `value` is no such record."""
    record: _Record = _adapter(model).validate_python(value)  # type: ignore[arg-type]
    return record


def to_json(value: Any) -> Any:
    """`value` as strict JSON, which has no NaN and no infinity: they become None.

    A field that is stored in another form has the function for that as `to_json` in its metadata.
    """
    if value is None or type(value) in (str, int) or (type(value) is float and isfinite(value)):
        return value  # as most are, and the tests below are slow
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if dataclasses.is_dataclass(value):
        value = {
            field.name: field.metadata.get("to_json", _as_it_is)(getattr(value, field.name))
            for field in dataclasses.fields(value)
        }
    if isinstance(value, Mapping):
        return {str(name): to_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def check_shapes(shape: tuple[int, ...], *tables: Any) -> None:
    """For the validator of a record."""
    if any(np.shape(table) != shape for table in tables):
        raise ValueError("its lists differ in length")


def _as_it_is(value: Any) -> Any:
    return value


@functools.cache
def _adapter(model: type[Any]) -> TypeAdapter[Any]:
    return TypeAdapter(model)
