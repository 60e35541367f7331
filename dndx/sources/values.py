"""Numbers, shutter times and pixel types, as people type them and spreadsheets save them."""

import math
import re

import numpy as np

from dndx.limits import LIMITS

_NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"
_GROUPED = r"[1-9]\d{0,2}(?:[.,' ]\d{3})+"
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}.*|\d{1,2}-\d{1,4}|.*\d[-/. ]+[^\W\d]{3,}\.?([-/. ]+\d+)?"
    r"|[^\W\d]{3,}\.?[-/. ]+\d+([-/., ]+\d{4})?|.*[月年].*"
)
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6}
_TIME = re.compile(
    rf'({_NUMBER})(?: ?/ ?([\d.,\' ]*\d))? ?(ms|[uµμ]s|s|secs?\.?|seconds?|sek\.?|"|″|\'\')?'
)
_IS_DATE = (
    "looks like a date, which is what a spreadsheet makes of 1/30 or 5.6. Format the column as "
    "text and type the value again, or write a shutter time in seconds, such as 0.004"
)
MIPI_BITS = {"raw10": 10, "raw12": 12, "raw14": 14}  # the packed pixel types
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
        raise ValueError(_date_remedy(text) or "is not a number")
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


def seconds(text: str) -> float:
    """A shutter time.

    >>> seconds("1/250"), seconds("0,004"), seconds("4 ms"), seconds('2"')
    (0.004, 0.004, 0.004, 2.0)
    """
    text = _tidy(text).replace("⁄", "/").removeprefix("'").removeprefix("0 ")
    found = _TIME.fullmatch(text)
    if not found:
        raise ValueError(_date_remedy(text) or "is no shutter time; write it like 1/250 or 0.004")
    divisor = 1.0
    if found[2]:
        divisor = whole_number(found[2]) if re.fullmatch(_GROUPED, found[2]) else _real(found[2])
    if not divisor:
        raise ValueError("divides by zero")
    time = _real(found[1]) / divisor * _SECONDS.get(found[3], 1)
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


def parse_dtype(text: str) -> str:
    """A pixel type with its byte order, which is little-endian unless it says otherwise.

    >>> parse_dtype("uint16"), parse_dtype("UINT16 BE"), parse_dtype(">u2")
    ('<u2', '>u2', '>u2')
    """
    if _tidy(text) in MIPI_BITS:
        return _tidy(text)
    found = re.fullmatch(r"([<>]?)([a-z]+\d+)[ _-]?(le|be)?", _tidy(text))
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


def _date_remedy(text: str) -> str | None:
    return _IS_DATE if _DATE.fullmatch(text) else None
