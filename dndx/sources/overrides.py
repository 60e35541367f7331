"""What a user may state about a frame, in a catalog or by an option, and how it is checked.

Numbers, shutter times and pixel types are read as people type them and spreadsheets save them.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo

from dndx.errors import UsageError
from dndx.kernels.cfa import ColourFilter
from dndx.limits import LIMITS
from dndx.records.captures import Role
from dndx.sources.decoders.dumps import MIPI_BITS
from dndx.sources.entry import MAX_FRAMES, MAX_PIXELS

_MAX_LEVEL = 10**12  # counts; a sum of 32-bit frames stays below it
_MAX_BYTES = 10**13
_MAX_SITES = 256  # in the period of a colour filter

_NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"
_GROUPED = r"[1-9]\d{0,2}(?:[.,' ]\d{3})+"
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}.*|\d{1,2}-\d{1,4}|.*\d[-/. ]+[^\W\d]{3,}\.?([-/. ]+\d+)?"
    r"|[^\W\d]{3,}\.?[-/. ]+\d+([-/., ]+\d{4})?|.*[月年].*"
)
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "min": 60}
_TIME = re.compile(
    rf'({_NUMBER})(?: ?/ ?([\d.,\' ]*\d))? ?(ms|[uµμ]s|min|s|secs?\.?|seconds?|sek\.?|"|″|\'\')?'
)
_IS_DATE = (
    "looks like a date, which is what a spreadsheet makes of 1/30 or 5.6. Format the column as "
    "text and type the value again, or write a shutter time in seconds, such as 0.004"
)
_DTYPES = ("u1", "u2", "u4", "i2", "i4", "f4", "f8")


def number(text: str, *, decimal_comma: bool = False) -> float:
    """A real number. `decimal_comma` says that the file comes from a locale that writes 0,5.

    >>> number("14,7"), number("16 383")
    (14.7, 16383.0)
    >>> number("1,023")
    Traceback (most recent call last):
    ValueError: could mean 1.023 or 1023; write it without a separator, or with a fourth decimal
    """
    text = _tidy(text)
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text) and ("," in text or decimal_comma):
        raise ValueError(
            f"could mean {text.replace(',', '.')} or {re.sub('[.,]', '', text)}; write it without "
            "a separator, or with a fourth decimal"
        )
    text = re.sub(r"(?<=\d)[' ](?=\d{3}\b)", "", text)
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+\.\d+|[1-9]\d{0,2}(\.\d{3})+,\d+", text):
        text = text.replace(min(",.", key=text.index), "")
    if not re.fullmatch(_NUMBER, text) or not math.isfinite(value := float(text.replace(",", "."))):
        raise ValueError(_IS_DATE if _DATE.fullmatch(text) else "is not a number")
    return value


def whole_number(text: str) -> int:
    """A count, in which three digits after a separator can only be thousands: 1,600 or 1.600."""
    text = _tidy(text)
    if re.fullmatch(_GROUPED, text) and not re.fullmatch(r"\d{3}[.,]000", text):
        return int(re.sub(r"\D", "", text))
    value = number(text)
    if not value.is_integer():
        raise ValueError("is not a whole number")
    return int(value)


def parse_iso(text: str) -> int:
    """An ISO speed.

    >>> parse_iso("ISO 800"), parse_iso("12,800"), parse_iso("400.0")
    (800, 12800, 400)
    """
    return whole_number(re.sub(r"^iso[ :-]?| ?iso$", "", _tidy(text)))


def parse_f_number(text: str) -> float:
    return _real(re.sub(r"^(?:[fƒ] ?/?|1:) ?", "", _tidy(text)))


def seconds(text: str, *, decimal_comma: bool = False) -> float:
    """A shutter time.

    >>> seconds("1/250"), seconds("0,004"), seconds("4 ms"), seconds('2"')
    (0.004, 0.004, 0.004, 2.0)
    """
    text = _tidy(text).replace("⁄", "/").removeprefix("'").removeprefix("0 ")
    found = _TIME.fullmatch(re.sub(r"(?<=\d)[' ](?=\d{3}\b(?!/))", "", text))
    if not found:
        fault = "is no shutter time; write it like 1/250 or 0.004"
        raise ValueError(_IS_DATE if _DATE.fullmatch(text) else fault)
    divisor = 1.0
    if found[2]:
        divisor = whole_number(found[2]) if re.fullmatch(_GROUPED, found[2]) else _real(found[2])
    if not divisor:
        raise ValueError("divides by zero")
    unit = _SECONDS.get(found[3], 1)
    # Milliseconds do reach the thousands, so 1,500 ms could be either.
    value = number(found[1], decimal_comma=decimal_comma) if unit < 1 else _real(found[1])
    time = float(f"{value * unit:.15g}") / divisor
    if time > LIMITS["exposure_time"][1]:
        raise ValueError(_IS_DATE)
    return time


def numbers(text: str, *, decimal_comma: bool = False) -> tuple[float, ...]:
    """One number, or a list split by spaces, semicolons or commas."""
    text = _tidy(text).strip("[]() ")
    parts = re.split(r",? ?[; |] ?", text)
    if len(parts) == 1 and text.count(",") > 1:
        parts = text.split(",")
    if re.fullmatch(r"\d{1,2} \d{3}([.,]\d+)?", text):  # no sensor has two channels
        parts = [text]
    return tuple(number(part, decimal_comma=decimal_comma) for part in parts)


def parse_dtype(value: Any) -> str:
    """A pixel type with its byte order, which is little-endian unless it says otherwise.

    >>> parse_dtype("uint16"), parse_dtype("UINT16 BE"), parse_dtype(">u2")
    ('<u2', '>u2', '>u2')
    """
    text = _tidy(value) if isinstance(value, str) else np.dtype(value).str.lstrip("|")
    if text in MIPI_BITS:
        return text
    found = re.fullmatch(r"([<>]?)([a-z]+\d+)[ _-]?(le|be)?", text)
    names = {name: code for code in _DTYPES for name in (code, np.dtype(code).name)}
    names |= {"u16": "u2", "u8": "u1"}
    if not found or found[2] not in names:
        choices = ", ".join([*(np.dtype(code).name for code in _DTYPES), *MIPI_BITS])
        raise ValueError(f"is none of {choices}; add be for big-endian, as in uint16be")
    return (">" if found[1] == ">" or found[3] == "be" else "<") + names[found[2]]


def _real(text: str) -> float:
    """For quantities that never reach the thousands, where any separator is a decimal one."""
    return number(text.replace(",", "."))


def _tidy(text: str) -> str:
    return " ".join(text.lower().replace("−", "-").replace("’", "'").split())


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


def _seconds(value: Any, info: ValidationInfo) -> Any:
    return seconds(value, **(info.context or {})) if isinstance(value, str) else value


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


_Text = Annotated[str, Field(min_length=1, max_length=1000)]
_Side = Annotated[int, _typed(whole_number), Field(gt=0, le=MAX_PIXELS)]
_Bytes = Annotated[int, _typed(whole_number), Field(ge=0, le=_MAX_BYTES)]
_Level = Annotated[float, BeforeValidator(_number), Field(gt=0, le=_MAX_LEVEL)]
_Signed = Annotated[float, Field(ge=-_MAX_LEVEL, le=_MAX_LEVEL)]
_Numbers = Annotated[list[_Signed], BeforeValidator(_numbers), Field(max_length=_MAX_SITES)]
_Seconds = Annotated[float, BeforeValidator(_seconds), _within("exposure_time")]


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
    split: _Text | None = None
    cfa: Annotated[str, BeforeValidator(_colour_filter)] | None = None
    black_level: _Numbers | None = None
    white_level: _Level | None = None
    clip_level: _Level | None = None
    white_balance: _Numbers | None = None
    xyz_to_camera: _Numbers | None = None
    width: _Side | None = None
    height: _Side | None = None
    dtype: Annotated[str, BeforeValidator(parse_dtype)] | None = None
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
