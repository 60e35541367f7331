"""A camera's settings as libgphoto2 spells them, which differs from maker to maker.

No text of ours is ever sent: a Sony takes `0.5` for Bulb. A choice is found by its value.
"""

import math
import re
from collections.abc import Iterable

_TIME = re.compile(r"(\d+(?:[.,]\d+)?)(?:/(\d+(?:[.,]\d+)?))? ?(s|m)?")
# The generic driver, and Nikon's, cut a time off after four decimals.
_CUT_OFF, _TICK = re.compile(r"\d+[.,]\d{4}s"), 1e-4
_FARTHEST_TIME = 0.51  # stops; a dial of whole stops then serves any plan, as the gain is fitted
_SAME_TIME = 0.25  # stops; 1/60 is really 1/64, and Canon lists 6 s as 6.3
_SAME_ISO = 0.1


def seconds(choice: str) -> float | None:
    """None for what is no time, such as Bulb.

    >>> seconds("1/250"), seconds("16/10"), seconds("4s"), seconds("2m"), seconds("bulb")
    (0.004, 1.6, 4.0, 120.0, None)
    """
    if not (found := _TIME.fullmatch(choice.strip())):
        return None
    above, below = (float((part or "1").replace(",", ".")) for part in found.group(1, 2))
    if not above or not below or above == below == 65535:  # the last is Bulb to some
        return None
    return above / below * (60 if found[3] == "m" else 1)


def stops_between(choice: str, wanted: float) -> float:
    """Infinite if the choice is no time."""
    if (least := seconds(choice)) is None:
        return math.inf
    middle = least + _TICK / 2 if _CUT_OFF.fullmatch(choice) else least
    return abs(math.log2(middle / wanted))


def nearest_time(choices: Iterable[str], wanted: float) -> str | None:
    nearest = min(choices, key=lambda choice: stops_between(choice, wanted), default="")
    return nearest if stops_between(nearest, wanted) <= _FARTHEST_TIME else None


def is_time(choice: str, found: float | None) -> bool:
    """Whether a frame that was exposed for so long can have been taken with this choice."""
    if not found:
        return False
    is_in_tick = bool(_CUT_OFF.fullmatch(choice)) and 0 <= found - (seconds(choice) or 0) <= _TICK
    return is_in_tick or stops_between(choice, found) <= _SAME_TIME


def listed_iso(choices: Iterable[str], iso: int) -> str | None:
    """Not one with more words, such as Sony's `800 Multi Frame Noise Reduction`."""
    return next((choice for choice in choices if iso_value(choice) == iso), None)


def iso_value(choice: str) -> int | None:
    """None for Auto, which Fujifilm lists as -1 to -3, and PTP itself as 65535."""
    number = choice.strip().removeprefix("ISO").strip()
    return int(number) if number.isdecimal() and int(number) not in (0, 65535) else None


def is_iso(wanted: int, found: int) -> bool:
    return found > 0 and abs(math.log2(found / wanted)) <= _SAME_ISO


def hindrance(settings: dict[str, str]) -> str | None:
    """What keeps a camera with these settings from taking pairs, as far as it tells."""
    for name in ("autoexposuremode", "expprogram"):
        if _is_told(mode := settings.get(name, "")) and mode.lower() not in ("m", "manual"):
            return f"is in the mode {mode}. Turn its dial to M"
    is_switched_on = any(settings.get(n, "").lower() in ("on", "1") for n in ("autoiso", "isoauto"))
    if is_switched_on or re.search(r"(?i)auto|^-\d|^65535$", settings.get("iso", "")):
        return "has Auto ISO on. Set a fixed ISO"
    for name in ("imageformat", "imagequality"):
        kind = settings.get(name, "")
        if re.search("(?i)jpe?g|heif|tiff|fine|standard|std", kind) and not re.search(
            "(?i)raw|nef|dng", kind
        ):
            return f"records only {kind}. Set it to raw"
    return None


def _is_told(value: str) -> bool:
    return bool(value) and not value.lower().startswith("unknown")
