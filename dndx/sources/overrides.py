"""What a user may state about a frame, in a catalog or by an option, and how it is checked."""

import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo

from dndx.errors import UsageError
from dndx.kernels.cfa import ColourFilter
from dndx.limits import LIMITS
from dndx.records.captures import Role
from dndx.sources.entry import MAX_FRAMES, MAX_PIXELS
from dndx.sources.values import (
    number,
    numbers,
    parse_dtype,
    parse_f_number,
    parse_iso,
    seconds,
    whole_number,
)

_MAX_LEVEL = 10**12  # counts; a sum of 32-bit frames stays below it
_MAX_BYTES = 10**13
_MAX_SITES = 256  # in the period of a colour filter


def _typed(parse: Callable[[str], Any]) -> BeforeValidator:
    return BeforeValidator(lambda value: parse(value) if isinstance(value, str) else value)


def _within(name: str) -> Any:
    return Field(ge=LIMITS[name][0], le=LIMITS[name][1])


def _numbers(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str):
        return numbers(value, **(info.context or {}))
    return np.ravel(value).tolist()


def _number(value: Any, info: ValidationInfo) -> Any:
    return number(value, **(info.context or {})) if isinstance(value, str) else value


def _colour_filter(value: Any) -> str:
    try:
        cfa = ColourFilter.parse(str(value))
    except UsageError as error:
        raise ValueError(str(error).removeprefix(f"{value!r} ").rstrip(".")) from None
    if len(cfa.sites) > _MAX_SITES:
        raise ValueError(f"has more than the limit of {_MAX_SITES} sites")
    return str(cfa)


def _third_axis(value: Any) -> str:
    text = str(value).strip()
    if text.lower() != "frames" and not re.fullmatch(f"(?i)[RGBCMYEW]{{2,{_MAX_SITES}}}", text):
        raise ValueError("is neither frames nor the colours of the planes in order, such as RGBG")
    return "frames" if text.lower() == "frames" else text.upper()


def _dtype(value: Any) -> str:
    return parse_dtype(value if isinstance(value, str) else np.dtype(value).str.lstrip("|"))


_Text = Annotated[str, Field(min_length=1, max_length=1000)]
_Side = Annotated[int, _typed(whole_number), Field(gt=0, le=MAX_PIXELS)]
_Bytes = Annotated[int, _typed(whole_number), Field(ge=0, le=_MAX_BYTES)]
_Level = Annotated[float, BeforeValidator(_number), Field(gt=0, le=_MAX_LEVEL)]
_Signed = Annotated[float, Field(ge=-_MAX_LEVEL, le=_MAX_LEVEL)]
_Numbers = Annotated[list[_Signed], BeforeValidator(_numbers), Field(max_length=_MAX_SITES)]
_Seconds = Annotated[float, _typed(seconds), _within("exposure_time")]


class Overrides(BaseModel):
    """The columns of a catalog, which are also the options that describe a source."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    scene: _Text | None = None
    name: _Text | None = None
    camera: _Text | None = None
    body: _Text | None = None
    iso: Annotated[int, _typed(parse_iso), _within("iso")] | None = None
    exposure_time: _Seconds | None = None
    f_number: Annotated[float, _typed(parse_f_number), Field(ge=0.1, lt=1000)] | None = None
    role: Annotated[Role, _typed(str.lower)] | None = None
    cfa: Annotated[str, BeforeValidator(_colour_filter)] | None = None
    black_level: _Numbers | None = None
    white_level: _Level | None = None
    clip_level: _Level | None = None
    white_balance: _Numbers | None = None
    xyz_to_camera: _Numbers | None = None
    width: _Side | None = None
    height: _Side | None = None
    dtype: Annotated[str, BeforeValidator(_dtype)] | None = None
    offset: _Bytes | None = None
    stride: _Bytes | None = None
    variable: _Text | None = None
    stack_index: Annotated[int, _typed(whole_number), Field(ge=0, lt=MAX_FRAMES)] | None = None
    third_axis: Annotated[str, BeforeValidator(_third_axis)] | None = None


FIELDS = tuple(Overrides.model_fields)


class OverrideError(UsageError):
    """Values that cannot be understood. `faults` says why, by field."""

    def __init__(self, faults: dict[str, str]) -> None:
        super().__init__(" ".join(faults.values()))
        self.faults = faults


def check_overrides(given: Mapping[str, Any], *, decimal_comma: bool = False) -> dict[str, Any]:
    """The stated values, parsed, as JSON values.

    >>> check_overrides({"iso": "ISO 800", "exposure_time": "1/250", "camera": None})
    {'iso': 800, 'exposure_time': 0.004}
    """
    try:
        checked = Overrides.model_validate(given, context={"decimal_comma": decimal_comma})
    except ValidationError as error:
        faults = {}
        for fault in error.errors():
            name = str(fault["loc"][0])
            reason = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
            if name not in FIELDS:
                reason = f"cannot be stated; what can is {', '.join(FIELDS)}"
            faults[name] = f"{name} {given[name]!r:.80} {reason}."
        raise OverrideError(faults) from None
    return checked.model_dump(exclude_none=True)
