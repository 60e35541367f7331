"""A model description: what a network expects and returns, where its own file does not say."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import yaml
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from dndx.errors import DndxError, UsageError
from dndx.formats.yaml import load_yaml

BAYER_CHANNELS = ("R", "G1", "G2", "B")
SRGB_CHANNELS = ("R", "G", "B")

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Side = Annotated[int, Field(ge=1, le=4096)]
_Shift = Annotated[int, Field(ge=-64, le=64)]
_Bayer = Literal["RGGB", "BGGR", "GRBG", "GBRG", "native"]
BAYER_LAYOUTS: tuple[str, ...] = get_args(_Bayer)
_Noise = Literal["sigma", "variance", "uniform", "beta1", "beta2"]


class Description(BaseModel):
    """The keys of a model.yaml but `model`, which docs/networks.md explains.

    None leaves the matter to the network's file.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    layout: Literal["nchw", "nhwc"] | None = None
    channels: str | None = None
    bayer: _Bayer = "RGGB"
    scale: _Positive = 1
    white_balance: Literal["camera"] | tuple[_Positive, ...] | None = None
    noise: _Noise | tuple[_Noise, ...] | None = None
    returns: Literal["image", "noise", "rgb", "srgb"] | None = None
    output: Annotated[int, Field(ge=0)] | str | None = None
    gain: Annotated[float, Field(allow_inf_nan=False)] = 1
    shift: tuple[_Shift, _Shift] = (0, 0)
    multiple: _Side | None = None
    space: Literal["raw", "vst", "srgb"] | None = None

    @field_validator("layout", "returns", "space", "bayer", mode="before")
    @classmethod
    def _in_any_case(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return value.upper() if re.fullmatch("(?i)[rgb]{4}", value) else value.lower()

    @field_validator("channels", mode="before")
    @classmethod
    def _an_order(cls, value: Any) -> Any:
        text = " ".join(map(str, value)) if isinstance(value, list) else value
        if isinstance(text, str):
            _order(text)
        return text

    @field_validator("white_balance", mode="before")
    @classmethod
    def _gains(cls, value: Any) -> Any:
        if isinstance(value, bool):
            return "camera" if value else None
        if isinstance(value, list) and len(value) not in (3, 4):
            raise ValueError("give a gain for each of the network's channels, or for R, G and B")
        return value

    @field_validator("gain")
    @classmethod
    def _not_zero(cls, value: float) -> float:
        if not value:
            raise ValueError("the output is divided by it, so it cannot be 0")
        return value

    @property
    def order(self) -> list[int] | None:
        """For each of the network's channels, which of ours it is."""
        return _order(self.channels) if self.channels else None

    @property
    def spaces(self) -> tuple[str, ...]:
        """Those that the network can be applied in."""
        if self.space:
            return (self.space,)
        return ("raw",) if self.returns == "srgb" else ("raw", "vst", "srgb")

    def stated(self) -> dict[str, Any]:
        """The keys that differ from their defaults."""
        values = self.model_dump(mode="json", exclude_defaults=True)
        return {k: int(v) if isinstance(v, float) and v % 1 == 0 else v for k, v in values.items()}

    def changed(self, **keys: Any) -> "Description":
        return Description(**self.stated() | keys)


def read_description(path: Path) -> tuple[str, Description]:
    """What its key `model` holds, and the rest."""
    try:
        keys = load_yaml(path)
    except (OSError, yaml.YAMLError) as error:
        raise UsageError(f"{path} cannot be read as a model description: {error}") from error
    if not isinstance(keys, dict) or not isinstance(model := keys.pop("model", None), str):
        raise DndxError(
            f"{path} names no model. Add a line such as `model: net.onnx` or `model: mine:net`."
        )
    try:
        return model, Description.model_validate(keys)
    except ValidationError as error:
        first = error.errors()[0]
        key = first["loc"][0]
        if key not in Description.model_fields:
            known = ", ".join(["model", *Description.model_fields])
            raise DndxError(f"{path} has the unknown key {key!r}. Choose among {known}.") from None
        reason = first["msg"].removeprefix("Value error, ")
        raise DndxError(f"{path}: `{key}` cannot be {keys[key]!r}: {reason}.") from None


def description_text(model: str, description: Description) -> str:
    """As a model.yaml holds it.

    >>> print(description_text("net.onnx", Description(scale=255, shift=(1, 0))))
    model: net.onnx
    scale: 255
    shift: [1, 0]
    <BLANKLINE>
    """
    lines = []
    for key, value in {"model": model, **description.stated()}.items():
        style = None if isinstance(value, list) else False
        lines.append(yaml.safe_dump({key: value}, default_flow_style=style, allow_unicode=True))
    return "".join(lines)


def _order(channels: str) -> list[int]:
    """Where the greens have no numbers, the first is G1.

    >>> _order("RGBG"), _order("B G2 G1 R"), _order("BGR")
    ([0, 1, 3, 2], [3, 2, 1, 0], [2, 1, 0])
    """
    names = re.findall(r"G[12]|[^\s,]", channels.upper())
    if names.count("G") == 2:
        names[names.index("G")] = "G1"
        names[names.index("G")] = "G2"
    for ours in (BAYER_CHANNELS, SRGB_CHANNELS):
        if sorted(names) == sorted(ours):
            return [ours.index(name) for name in names]
    raise ValueError("give an order such as RGBG, B G2 G1 R or BGR")
