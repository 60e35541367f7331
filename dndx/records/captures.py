"""The record of a capture."""

from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Literal, Self

from pydantic import Field, FiniteFloat, Strict, model_validator

from dndx.kernels.cfa import ColourFilter
from dndx.records.fields import Iso, Number, Whole

# "auto" is paired by exposure. "calibration" makes no pair, "dark" was shot without light, and
# "truth" is a data set's own ground truth. A "burst" is paired with the frames that equal it.
Role = Literal["auto", "reference", "noisy", "burst", "calibration", "dark", "truth"]

_Real = Annotated[FiniteFloat, Strict()]
_Whole = Annotated[Whole, Strict()]
_Side = Annotated[_Whole, Field(gt=0)]


@dataclass(frozen=True, kw_only=True)
class Details:
    """What else is known of a capture. Its key in the store depends on none of this."""

    # How it was ingested.
    listed_in: str = ""  # the source: a folder, a catalog or a file
    options: dict[str, str] | None = None  # of that source, as typed; None before they were kept
    stated: dict[str, Any] = field(default_factory=dict)  # by those options and by a catalog
    columns: dict[str, int | float | str] | None = None  # the user's own, from a catalog
    recipe: str = ""  # a digest of all that was asked for
    stamp: tuple[int, str] | None = None  # the file's size and version
    inode: str | None = None  # of a local file, with the time of the inode's last change
    checksum: str = ""  # of the file's bytes
    # Other files that hold the same shot, each with its size, version, recipe and maybe inode.
    copies: dict[str, list[int | str]] = field(default_factory=dict)
    stack_size: int | None = None
    grouped: bool = False  # its scene was found, not given
    given_scene: str | None = None  # its source's name for the scene, if the store had that already
    decoder_revision: int | None = None
    warnings: list[str] = field(default_factory=list)  # each worded to follow the frame's label
    sensor: str | None = None  # the label of its calibration, if that is not its camera's name

    # From the file's tags.
    body: str | None = None  # the serial number
    unique_model: str | None = None
    taken_at: str | None = None  # ISO 8601, by the camera's clock
    lens: str | None = None
    lens_serial: str | None = None
    focal_length: float | None = None
    shutter_type: str | None = None
    bit_depth: int | None = None
    temperature: float | None = None  # of the sensor, in °C
    shading_opcodes: list[str] | None = None  # a DNG's corrections of the lens; none is applied
    # A `count` that marks them, and `boxes` as `pack_boxes` gives them.
    bad_pixels: dict[Literal["count", "boxes"], Any] | None = None

    # From the decoder. Lengths are in sensor pixels.
    libraw: str | None = None  # its version
    sensor_shape: list[int] | None = None  # with the margins
    margins: list[int] | None = None  # top and left; arrays have none
    trimmed: list[int] | None = None  # the rows and columns that did not fill a period
    black_pattern_removed: list[Any] | str | None = None  # in words, if it is large

    # From the pixels.
    level: _Real | None = None  # the mean intensity
    thumbnail: str | None = ""  # None if the frame shows only noise, empty if nobody looked
    quantiles: str | None = None  # of the intensity, for each colour
    constant: bool = False
    covered: tuple[_Whole, _Whole, _Whole, _Whole] | None = None  # top, bottom, left and right
    covered_level: list[Number] | None = None  # each channel's mean count in the covered margins
    measured_black: list[Number] | None = None  # each channel's median count, in a dark frame
    # `clip_high` as the frame alone shows it. Other frames of its scene may show a lower one.
    own_clip_high: tuple[Number, ...] | None = None
    # If nothing states the white level: the largest count of the file's type, the largest in the
    # frame, and whether pixels pile up at that one.
    full_scale: Number | None = None
    highest_count: Number | None = None
    is_piled_up: bool | None = None

    # From a public data set.
    dataset: str | None = None
    split: str | None = None
    truth_of: str | None = None  # the name of the frame that this given truth belongs to
    truth_withheld: bool = False
    sequence: int | None = None  # its place in the scene; a frame takes the nearest reference
    nlf: list[Number] | None = None  # DND's noise level function


@dataclass(frozen=True, kw_only=True)
class CaptureRecord:
    """Labels, levels and colour data of a frame. Levels are in sensor counts, one per channel."""

    name: str
    scene: str
    camera: str
    iso: Annotated[Iso, Strict()]
    exposure_time: _Real | None
    f_number: _Real | None = None
    role: Role = "auto"
    cfa: str
    shape: tuple[_Side, _Side, _Side]  # channel, y, x
    black_level: tuple[_Real, ...]
    white_level: _Real
    # Counts at or beyond these are censored. They are measured, and scale nothing.
    clip_low: tuple[Number, ...]
    clip_high: tuple[Number, ...]
    white_balance: tuple[Number, ...] | None = None  # a gain per channel; green is 1
    # White-balanced camera colours, in the channels' order of colours, to linear sRGB: 3 rows.
    colour_matrix: tuple[tuple[Number, ...], ...] | None = None
    orientation: _Whole = 1  # Exif's numbering; for display only
    source: str = ""  # the file's absolute path or URL
    digest: str = ""  # of the counts
    details: Details = field(default_factory=Details, compare=False)

    @model_validator(mode="before")
    @classmethod
    def _lacks_no_key(cls, record: Any) -> Any:
        """A default in place of a key that was lost would pass for what the file said."""
        for name in (each.name for each in fields(CaptureRecord)):
            if isinstance(record, dict) and name not in record:
                raise ValueError(f"it lacks {name}")
        return record

    @model_validator(mode="after")
    def _fits_its_channels(self) -> Self:
        channels = ColourFilter.parse(self.cfa).channels
        own_clip_high = self.details.own_clip_high or self.clip_high
        per_channel = (channels, self.black_level, self.clip_low, self.clip_high, own_clip_high)
        if any(len(values) != self.shape[0] for values in per_channel):
            raise ValueError("its lists differ in length")
        if len({len(row) for row in self.colour_matrix or ()}) > 1:
            raise ValueError("the rows of its colour matrix differ in length")
        if self.white_level <= max(self.black_level):
            raise ValueError("the white level is not above the black level")
        return self
