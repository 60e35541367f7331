"""What is known about one frame, apart from its pixels. Sources make it; the store keeps it."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

import numpy as np

from dndx.kernels.cfa import ColourFilter
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Box

# "auto" is paired by exposure. "calibration" makes no pair, "dark" was shot without light, and
# "truth" is a data set's own ground truth.
Role = Literal["auto", "reference", "noisy", "calibration", "dark", "truth"]


@dataclass(frozen=True, kw_only=True)
class Capture:
    """Labels, levels and colour data of a frame. Levels are in sensor counts, one per channel."""

    name: str
    scene: str
    camera: str
    iso: int
    exposure_time: float | None
    f_number: float | None = None
    role: Role = "auto"
    cfa: str
    shape: tuple[int, int, int]  # channel, y, x
    black_level: tuple[float, ...]
    white_level: float
    # Counts at or beyond these are censored. They are measured, and scale nothing.
    clip_low: tuple[float, ...]
    clip_high: tuple[float, ...]
    white_balance: tuple[float, ...] | None = None  # a gain per channel; green is 1
    # White-balanced camera colours, in the channels' order of colours, to linear sRGB: 3 rows.
    colour_matrix: tuple[tuple[float, ...], ...] | None = None
    orientation: int = 1  # Exif's numbering; for display only
    source: str = ""  # the file's absolute path or URL
    digest: str = ""  # of the counts
    details: dict[str, Any] = field(default_factory=dict, compare=False)  # JSON values
    # Where a store keeps it, and which capture it replaces there. The store fills them in.
    group: str = field(default="", compare=False)
    slot: str = field(default="", compare=False)

    @property
    def label(self) -> str:
        """How messages name the frame."""
        return f"{self.scene}/{self.name}"

    @property
    def colour_filter(self) -> ColourFilter:
        return ColourFilter.parse(self.cfa)

    @property
    def scale(self) -> Array:
        """Intensity per count, for each channel."""
        return np.asarray((1 / (self.white_level - np.array(self.black_level))).astype(np.float32))

    @property
    def clip(self) -> Array:
        """Intensities (channel, low and high) at or beyond which a pixel is censored."""
        return self.normalise(np.array([self.clip_low, self.clip_high], np.float32).T)

    @property
    def lit(self) -> Box:
        """The plane pixels that see light: all of them, unless the file has a covered border."""
        covered = np.reshape(self.details.get("covered", [0] * 4), (2, 2)).T  # in sensor pixels
        (top, left), (bottom, right) = (covered // self.colour_filter.period).tolist()
        return Box(top, left, self.shape[1] - bottom, self.shape[2] - right)

    def normalise(self, counts: Array) -> Array:
        """Counts (channel, ...) to float32 intensities: black is 0 and white is 1."""
        along = (slice(None),) + (None,) * (counts.ndim - 1)
        black = np.array(self.black_level, np.float32)[along]
        intensity: Array = np.subtract(counts, black, dtype=np.float32)
        intensity *= self.scale[along]
        return intensity

    def to_json(self) -> dict[str, Any]:
        return {k: v for k, v in asdict(self).items() if k not in ("group", "slot")}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Capture":
        known = (f.name for f in fields(cls) if f.name in record)
        return cls(**{name: _tuples(record[name]) for name in known})


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
