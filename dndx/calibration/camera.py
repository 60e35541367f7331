"""A camera as YAML: the shipped descriptions, and calibrations exported for a later shoot."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import yaml
from pydantic import BaseModel, ConfigDict, Field, PositiveInt, ValidationError, model_validator

from dndx.calibration.kernels.iso import noise_at_iso
from dndx.calibration.kernels.read_noise import HEAVIEST
from dndx.errors import DndxError
from dndx.formats.yaml import load_yaml
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array
from dndx.shipped import CATALOGS
from dndx.writing import write_text

READ_NOISE_VARIABLES = ("row_sigma", "column_sigma", "tail_lambda", "quantisation_step")

_Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
# One number for all channels, or one for each.
_PerChannel = _Amount | tuple[_Amount, ...]


class IsoNoise(BaseModel):
    """Variance = beta1·intensity + beta2 at one ISO, with black at 0 and white at 1."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    beta1: _PerChannel
    beta2: _PerChannel
    beta1_stderr: _PerChannel | None = None
    beta2_stderr: _PerChannel | None = None
    # Parts of the read noise, which beta2 includes. All but the shape are intensities.
    row_sigma: _Amount | None = None
    column_sigma: _Amount | None = None
    tail_lambda: Annotated[float, Field(ge=HEAVIEST, le=1)] | None = None
    quantisation_step: _Amount | None = None
    origin: str | None = None  # how the figures were found


class Camera(BaseModel):
    """A sensor and its noise. Only `name` and `noise` are required.

    >>> camera = Camera(name="Example", noise={100: {"beta1": 2e-5, "beta2": 1e-8}})
    >>> camera.noise_at(400)[0]
    array([8.0e-05, 8.5e-08])
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: str
    aliases: tuple[str, ...] = ()  # other names under which files and data sets know it
    description: str | None = None
    width: PositiveInt | None = None  # sensor pixels
    height: PositiveInt | None = None
    cfa: str = "RGGB"
    black_level: _PerChannel | None = None  # counts
    white_level: _Amount | None = None
    base_iso: PositiveInt | None = None
    white_balance: tuple[_Amount, ...] | None = None  # a gain per channel; green is 1
    # White-balanced camera colours to linear sRGB, and XYZ to camera colours as in a DNG.
    colour_matrix: tuple[tuple[float, ...], ...] | None = None
    xyz_to_camera: tuple[tuple[float, ...], ...] | None = None
    noise: dict[PositiveInt, IsoNoise] = Field(min_length=1)

    @model_validator(mode="after")
    def _one_value_per_channel(self) -> Self:
        channels = self.colour_filter.channels
        lists: dict[str, Any] = {
            "black_level": self.black_level,
            "white_balance": self.white_balance,
        }
        for iso, entry in self.noise.items():
            lists |= {f"{key} at ISO {iso}": value for key, value in entry}
        for key, value in lists.items():
            if isinstance(value, tuple) and len(value) != len(channels):
                raise ValueError(f"{key} has {len(value)} values for the channels {channels}")
        for iso in self.noise:
            if not self._listed(iso).any(axis=1).all():
                raise ValueError(f"beta1 and beta2 are both 0 at ISO {iso}")
        return self

    @property
    def colour_filter(self) -> ColourFilter:
        return ColourFilter.parse(self.cfa)

    def answers_to(self, name: str) -> bool:
        """Whether `name` is this camera's, ignoring case, spaces and punctuation."""
        return _plain(name) in map(_plain, (self.name, *self.aliases))

    def noise_at(self, iso: float) -> Array:
        """β as (channel, 2); from the model over ISO where `iso` is not in `noise`."""
        return noise_at_iso({known: self._listed(known) for known in self.noise}, iso)

    def read_noise_at(self, iso: float) -> dict[str, float]:
        """Each of `READ_NOISE_VARIABLES`, or NaN where the file does not state it."""
        known = {
            k: dict(entry) | {"beta2": np.mean(entry.beta2)} for k, entry in self.noise.items()
        }
        return read_noise_at(known, iso, float(self.noise_at(iso)[:, 1].mean()))

    def _listed(self, iso: int) -> Array:
        beta = np.empty((len(self.colour_filter.channels), 2))
        beta[:, 0], beta[:, 1] = self.noise[iso].beta1, self.noise[iso].beta2
        return beta


def read_noise_at(
    known: Mapping[int, Mapping[str, Any]], iso: float, beta2: float
) -> dict[str, float]:
    """`READ_NOISE_VARIABLES` at an ISO with this β2, from the `known` ISOs' and their `beta2`.

    Rows and columns keep their share of the read noise, which changes slowly with the ISO.
    """
    found = {}
    for name in READ_NOISE_VARIABLES:
        isos = sorted(known)
        values = np.array([known[k].get(name) for k in isos], float)
        if name.endswith("sigma"):
            values *= np.sqrt(beta2 / np.maximum([known[k]["beta2"] for k in isos], 1e-30))
        stated = np.isfinite(values)
        places = np.log(isos)[stated]
        found[name] = (
            float(np.interp(np.log(iso), places, values[stated])) if stated.any() else np.nan
        )
    return found


def shipped_cameras() -> dict[str, Camera]:
    """The cameras that come with dndx, by the name of their file."""
    return {path.stem: _read(path) for path in sorted((CATALOGS / "cameras").glob("*.yaml"))}


def load_camera(source: str | Path | Camera) -> Camera:
    """Read a camera from a YAML file, or find a shipped one by name."""
    if isinstance(source, Camera):
        return source
    if Path(source).is_file():
        return _read(Path(source))
    shipped = shipped_cameras()
    for stem, camera in shipped.items():
        if _plain(stem) == _plain(str(source)) or camera.answers_to(str(source)):
            return camera
    raise DndxError(
        f"{source} is neither a camera file nor a shipped camera. Give the path of a YAML file "
        f"from `dndx calibrate --export`, or one of: {', '.join(shipped)}."
    )


def write_camera(camera: Camera, path: str | Path) -> None:
    """Write a file that `load_camera` reads back unchanged. It replaces no file of the user's."""
    record = {"name": camera.name, "cfa": camera.cfa} | camera.model_dump(exclude_defaults=True)
    text = yaml.safe_dump(record, sort_keys=False, default_flow_style=None, allow_unicode=True)
    write_text(Path(path), text)


def _read(path: Path) -> Camera:
    try:
        return Camera.model_validate(load_yaml(path))
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(str(part) for part in first["loc"][:3]) or "the file"
        problem = f"{where}: {first['msg']}"
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        problem = " ".join(str(error).split())
    raise DndxError(
        f"{path} is no valid camera file ({problem}). Correct it, or write one with "
        "`dndx calibrate --export`."
    )


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))
