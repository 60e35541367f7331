"""What a result's attributes must hold in format 1, so that no reader trips over a damaged one.

Only what readers rely on is checked. Later releases may add fields, and None stands for NaN.
"""

from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from dndx.errors import DndxError
from dndx.kernels.cfa import ColourFilter
from dndx.schema import Kind

_LARGEST = 2**24  # of a side or a position in pixels; far above any camera's

_Whole = Annotated[int, Field(ge=0, le=_LARGEST)]
_Iso = Annotated[int, Field(ge=0, lt=2**63)]
_Box = Annotated[list[_Whole], Field(min_length=4, max_length=4)]
_Numbers = list[float | None]
_Two = Annotated[_Numbers, Field(min_length=2, max_length=2)]


def record_fault(kind: Kind, attributes: dict[str, Any]) -> str | None:
    """What is wrong with the attributes of a result, if anything."""
    try:
        _Attributes.model_validate(attributes)
        _RECORDS.get(kind, _Model).model_validate(attributes["record"])
    except ValidationError as error:
        first = error.errors()[0]
        return f"{'.'.join(map(str, first['loc'])) or 'record'}: {first['msg']}"
    except DndxError as error:
        return str(error)
    return None


class _Model(BaseModel):
    model_config = ConfigDict(strict=True, defer_build=True, allow_inf_nan=False)


def _check_lengths(length: int, *lists: list[Any]) -> None:
    if any(len(values) != length for values in lists):
        raise ValueError("its lists differ in length")


class _Header(_Model):
    slot: str
    key: str
    label: str
    written: float


class _Attributes(_Model):
    dndx: _Header
    record: dict[str, Any]
    coordinates: str = ""


class _Details(_Model):
    listed_in: str = ""
    checksum: str = ""
    sensor: str = ""
    stamp: Annotated[list[Any], Field(min_length=1)] = Field(default=[None])
    stated: dict[str, Any] = {}
    copies: dict[str, Any] = {}
    warnings: list[str] = []
    level: float = 0.0
    thumbnail: str | None = None
    taken_at: str = ""
    truth_of: str = ""
    covered: _Box = Field(default=[0] * 4)


class _Capture(_Model):
    name: str
    scene: str
    camera: str
    iso: _Iso
    exposure_time: float | None
    f_number: float | None
    role: str
    cfa: str
    shape: Annotated[list[Annotated[_Whole, Field(gt=0)]], Field(min_length=3, max_length=3)]
    black_level: list[float]
    white_level: float
    clip_low: _Numbers
    clip_high: _Numbers
    white_balance: _Numbers | None
    colour_matrix: list[_Numbers] | None
    orientation: _Whole
    source: str
    digest: str
    details: _Details

    @model_validator(mode="after")
    def _fits_its_channels(self) -> Self:
        channels = list(ColourFilter.parse(self.cfa).channels)
        _check_lengths(self.shape[0], channels, self.black_level, self.clip_low, self.clip_high)
        if self.colour_matrix:
            _check_lengths(len(self.colour_matrix[0]), *self.colour_matrix)
        if self.white_level <= max(self.black_level):
            raise ValueError("the white level is not above the black level")
        return self


class _Noise(_Model):
    camera: str
    isos: list[_Iso]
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


class _Mask(_Model):
    masked: int


class _Parameters(_Model):
    method: str


class _Summary(_Model):
    alpha1: _Numbers
    alpha2: _Numbers
    shift: _Two
    rotation: float | None
    noise: list[_Two]
    error: list[_Two]
    noise_error: list[_Two]
    truth_psnr: float | None
    truth_psnr_low: float | None = None
    truth_psnr_high: float | None = None
    residual: dict[str, float | None]
    fractions: dict[str, float | None]
    verdict: str
    advice: list[str]

    @model_validator(mode="after")
    def _fits_its_channels(self) -> Self:
        _check_lengths(len(self.alpha1), self.alpha2, self.noise, self.error, self.noise_error)
        if self.fractions.get("valid") is None:
            raise ValueError("the share of valid pixels is missing")
        return self


class _Pair(_Model):
    noisy: str
    references: Annotated[list[str], Field(min_length=1)]
    parameters: _Parameters
    summary: _Summary


class _CropOptions(_Model):
    count: int
    size: int
    seed: int


class _Crop(_Model):
    box: _Box
    sigma: Annotated[_Numbers, Field(min_length=1)]
    sigma_srgb: float | None
    truth_error: _Numbers
    truth_error_srgb: _Numbers


class _Crops(_Model):
    pair: str
    options: _CropOptions
    crops: list[_Crop]


class _Convention(_Model):
    convention: str = "dnd"
    revision: int


class _CropScore(_Model):
    box: _Box
    raw: dict[str, float | None]
    srgb: dict[str, float | None]
    seconds: float | None
    fault: str | None


class _Scores(_Model):
    pair: str
    pair_slot: str
    denoiser: str
    version: str
    applied_on: Annotated[str, Field(pattern="^(raw|vst|srgb)$")]
    convention: _Convention
    sample_box: _Box | None
    crops: list[_CropScore]


class _ExportedImage(_Model):
    digest: str
    label: str
    boxes: list[_Box]


class _Export(_Model):
    options: _CropOptions
    images: list[_ExportedImage]


_RECORDS: dict[Kind, type[_Model]] = {
    "captures": _Capture,
    "noise": _Noise,
    "masks": _Mask,
    "pairs": _Pair,
    "crops": _Crops,
    "scores": _Scores,
    "exports": _Export,
}
