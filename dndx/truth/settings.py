"""The parameters of a method that a user can state."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, ValidationError

from dndx.errors import UsageError
from dndx.records.fields import from_json

Settings = Mapping[str, Any]  # as a user states them

# Pixels of a plane. The matched method fits the light on a grid of up to twice this spacing.
_LEAST_MATCHED_RADIUS = 8


@dataclass(frozen=True, kw_only=True)
class MethodSettings:
    """None leaves a value to the method. `docs/arrays.md` says what each one does."""

    radius: Annotated[int, Field(ge=1, le=400)] | None = None
    tobit_cut: Annotated[float, Field(ge=0.5, le=1e6)] | None = None
    mask_sensitivity: Annotated[float, Field(ge=0, le=100)] = 1.0
    motion: Literal["auto", "shift", "none"] = "auto"


DEFAULT = MethodSettings()

_EXPECTED = {
    "radius": "a whole number of a plane's pixels, from 1 to 400",
    "tobit_cut": "a number from 0.5 to 1e6; the paper has 10",
    "mask_sensitivity": "a number from 0, which masks no area, to 100; the usual is 1",
    "motion": "'auto', 'shift' for one shift of the whole frame, or 'none' for a tripod",
}


def read_settings(stated: Settings | None) -> dict[str, Any]:
    """The values that differ from the defaults, each in its own type. Text is read as typed, and
    None or "default" stands for the default.

    >>> read_settings({"radius": "20", "motion": "auto"})
    {'radius': 20}
    """
    if not isinstance(stated, Mapping | None):
        raise UsageError(f"The settings are {stated!r}. Give a dict, such as {{'radius': 20}}.")
    values = {}
    for name, given in (stated or {}).items():
        if name not in _EXPECTED:
            raise UsageError(f"{name!r} is no setting. There are {', '.join(_EXPECTED)}.")
        plain = given.item() if isinstance(given, np.generic) else given
        if plain is None or (isinstance(plain, str) and plain == "default"):
            continue
        refusal = UsageError(f"The setting {name} is {plain!r}. Give {_EXPECTED[name]}.")
        if isinstance(plain, bool):
            raise refusal
        try:
            value = getattr(from_json(MethodSettings, {name: plain}), name)
        except ValidationError:
            raise refusal from None
        if value != getattr(DEFAULT, name):
            values[name] = value
    return dict(sorted(values.items()))


def settings_for(method: str, stated: Settings | None) -> MethodSettings:
    """Refuses what this method would pass over."""
    settings = MethodSettings(**read_settings(stated))
    if method == "paper" and settings.mask_sensitivity != DEFAULT.mask_sensitivity:
        raise UsageError(
            "The paper's method has no automatic mask, so mask_sensitivity does not apply. Set it "
            "to 'default', or choose the method 'matched'."
        )
    if method == "matched" and (settings.radius or np.inf) < _LEAST_MATCHED_RADIUS:
        raise UsageError(
            f"The setting radius is {settings.radius}, but the matched method fits the light on a "
            f"coarser grid. Give at least {_LEAST_MATCHED_RADIUS}, or choose the method 'paper'."
        )
    return settings


def settings_text(settings: Settings) -> str:
    """As they are typed.

    >>> settings_text({"motion": "none", "radius": 20})
    'motion=none radius=20'
    """
    return " ".join(f"{name}={value}" for name, value in settings.items())
