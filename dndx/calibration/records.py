"""What calibration stores. Fields are the stored keys, and values are intensities.

A field with a default is one that an earlier release did not write, or that is not always known.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Discriminator, PlainValidator, Tag, model_validator

from dndx.calibration.kernels.level_sets import UNKNOWN, Curve, Estimate
from dndx.capture import Capture
from dndx.kernels.types import Array
from dndx.records.fields import Iso, Number, Numbers, Whole, check_shapes, from_json

NOISE_VARIABLES = ("beta1", "beta2", "beta1_stderr", "beta2_stderr")
READ_NOISE = ("row_sigma", "column_sigma", "tail_lambda", "quantisation_step", "black_offset")

_MOSTLY = 0.75  # of a dark frame's pixels; the rest are too far out in the noise's tail

# What stores call the fields of a curve.
_CURVE_KEYS = ("group", "level", "variance", "error", "doubt", "low", "high")


def _curve_to_json(curve: Curve) -> dict[str, list[float]]:
    """Six digits, since a store has thousands of these."""
    columns = zip(_CURVE_KEYS, vars(curve).values(), strict=True)
    return {key: [float(f"{v:.6g}") for v in values] for key, values in columns}


def _curve_from_json(record: Any) -> Curve:
    columns = from_json(dict[str, Numbers], record)
    group, *figures, low, high = (columns.get(key, np.empty(())) for key in _CURVE_KEYS)
    check_shapes((group.size,), group, *figures, low, high)
    # JSON has no infinity.
    low[np.isnan(low)], high[np.isnan(high)] = -np.inf, np.inf
    return Curve(group.astype(int), *figures, low, high)  # type: ignore[call-arg]


def _estimate_from_json(record: Any) -> Estimate:
    return Estimate(*from_json(tuple[Number, Number], record))


_Curve = Annotated[Curve, PlainValidator(_curve_from_json)]
_Estimate = Annotated[Estimate, PlainValidator(_estimate_from_json)]
_Steps = Annotated[
    Array, PlainValidator(lambda rows: np.reshape(from_json(list[Numbers], rows), (-1, 2)))
]


@dataclass(frozen=True)
class NoiseMeasurement:
    """What one frame showed. Values that it could not show are NaN."""

    # Of the pixels' own noise, without that of rows and columns.
    curve: _Curve = field(metadata={"to_json": _curve_to_json})
    foi: _Curve = field(metadata={"to_json": _curve_to_json})
    steps: _Steps  # rows of intensity and quantisation step
    correlation: Number = np.nan
    gain: Number = np.nan  # of a noisy frame, over its reference
    offset: _Estimate = UNKNOWN
    # Variances. A noisy frame's are those of noisy - gain·reference.
    rows: _Estimate = UNKNOWN
    columns: _Estimate = UNKNOWN
    kurtosis: _Estimate = UNKNOWN
    kurtosis_level: Number = np.nan  # the intensity at which that was measured
    corner_gain: _Estimate = UNKNOWN


@dataclass(frozen=True, kw_only=True)
class DarkFigures:
    """Dark frames of one setting. Arrays have a value for each channel."""

    camera: str
    iso: Iso
    inputs: list[str]  # the frames' labels
    body: str | None
    exposure_time: float | None
    offset: Numbers  # the true black less the stated
    # NaN for a single frame, which cannot tell what is new in each.
    temporal_sigma: Numbers
    row_sigma: Numbers
    column_sigma: Numbers = field(default_factory=lambda: np.full(1, np.nan))
    fixed_sigma: Numbers
    # (3, channel): of single pixels, of rows and of columns.
    noise_variance: Numbers | None = None
    fixed_variance: Numbers | None = None
    shading_range: Number
    block: Whole  # the side of the shading's blocks, in plane pixels
    hot_pixels: int
    group: str  # where the store keeps the shading, rows, columns and hot pixels
    temperature: float | None = None  # of the sensor, in °C
    clipped: Number = 0.0  # the share of pixels at the lower clip level
    # The frames that saw light and are not among the `inputs`: their labels, by their places.
    lit: dict[int, str] = field(default_factory=dict)

    @property
    def is_mostly_clipped(self) -> bool:
        """Such frames bound the black level and the read noise, and measure neither."""
        return self.clipped > _MOSTLY

    def variances(self) -> tuple[Array, Array]:
        """Of the noise and of the fixed pattern, which every measurement of this revision has."""
        assert self.noise_variance is not None
        assert self.fixed_variance is not None
        return self.noise_variance, self.fixed_variance


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """A pair, a single frame or a set of dark frames, as calibration read it."""

    camera: str
    iso: Iso
    inputs: list[str]  # the frames' labels
    frames: list[NoiseMeasurement]
    # Of a pair, as `Motion` has them.
    motion: Numbers | None = None
    misfit: Number = 0.0
    ambiguous: bool = False
    still: bool = False
    # Of dark frames.
    dark: DarkFigures | None = None
    count: int = 0  # of hot pixels
    hot_places: Numbers | None = None  # the first of them, as rows of y and x on the sensor


@dataclass(frozen=True, kw_only=True)
class Defects:
    """Pixels that stand out in one frame, or the defects of a body. Their array is `defects`."""

    camera: str
    count: int
    inputs: list[str] = field(default_factory=list)  # the label of that one frame
    shape: tuple[Whole, Whole, Whole] | None = None  # of the body's frames
    cfa: str | None = None
    digest: str = ""  # of the positions


Survey = Annotated[
    Annotated[Measurement, Tag("measurement")] | Annotated[Defects, Tag("defects")],
    Discriminator(lambda record: "measurement" if "iso" in record else "defects"),
]


@dataclass(frozen=True)
class DarkPatternRecord:
    dark: DarkFigures


@dataclass(frozen=True, kw_only=True)
class DefectMap:
    """Where the store keeps the defects of the frames with this shape and colour filter."""

    shape: tuple[Whole, Whole, Whole]
    cfa: str
    count: int
    group: str
    digest: str = ""  # of the positions


@dataclass(frozen=True, kw_only=True)
class Points:
    """The best measured points of a noise curve, as they would be without clipping."""

    level: Numbers
    variance: Numbers
    error: Numbers  # relative to the variance
    channel: list[int]

    @model_validator(mode="after")
    def _has_equal_lengths(self) -> Self:
        check_shapes((len(self.channel),), self.level, self.variance, self.error)
        return self


@dataclass(frozen=True, kw_only=True)
class IsoFindings:
    """What calibration found at one ISO, beyond β. What the frames could not show is NaN."""

    # From the frames that saw light.
    frames: int = 0
    range: tuple[Number, Number] | None = None  # of the intensities that they cover
    points: Points | None = None
    misfit: Number = np.nan  # scatter of the variances about the line
    # The intensity at which the variance is furthest below the line, and its share of the line's.
    shortfall: tuple[Number, Number] | None = None
    foi_beta: Numbers | None = None  # by Foi's estimator
    phi: Number = np.nan  # the paper's Φ between that and β
    iso_ratio: Number = np.nan  # β1 over what the other ISOs predict
    departs_from_iso: bool = False
    correlation: Number = np.nan  # of neighbouring pixels' noise
    corner_sigma: Number = 1.0  # σ in the corners over that in the centre
    # From any frames.
    steps: _Steps | None = None  # rows of intensity and quantisation step; None without frames
    count: float | None = None  # the intensity of one count; None for frames of floats
    digital_gain: Number = np.nan
    row_sigma: Number = np.nan
    column_sigma: Number = np.nan
    tail_lambda: Number = np.nan
    quantisation_step: Number = np.nan
    black_offset: Number = np.nan
    darks: list[DarkFigures] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # the warnings


@dataclass(frozen=True)
class BlackOffset:
    """A frame's level without light, less its stated black. β counts intensities from there."""

    value: Numbers  # for each channel
    source: str = ""  # in words; empty unless it is sure enough to take off the pixels
    error: Number = 0.0  # twice this holds the true one
    doubt: Number = 0.0  # the expected square of an offset that was not sure enough
    # What a pair showed: beyond short dark frames, or else the offset without dark current.
    of_pair: float | None = None


@dataclass(frozen=True)
class FrameNoise:
    frame: str  # its label
    beta: Numbers  # (channel, 2)


@dataclass(frozen=True, kw_only=True)
class CalibrationDetails:
    """What a calibration was made from, and what else it found."""

    model: str = ""  # the camera's name, without what tells its sensors and modes apart
    captures: str = ""  # a fingerprint of the captures and the revisions
    inputs: list[str] = field(default_factory=list)  # the keys of the measurements
    added_isos: list[Iso] = field(default_factory=list)
    camera_file: dict[str, Any] | None = None
    key: str = ""  # a fingerprint of all the above
    findings: list[IsoFindings] = field(default_factory=list)  # for each ISO
    # By the digests of the frames that differ from their camera.
    own_noise: dict[str, FrameNoise] = field(default_factory=dict)
    black_levels: dict[str, BlackOffset] = field(default_factory=dict)
    defects: list[DefectMap] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class CameraNoise:
    """Variance = beta1 * intensity + beta2. The arrays are (iso, channel)."""

    camera: str
    isos: Sequence[Iso]
    channels: Sequence[str]
    origin: Sequence[str]  # for each ISO, in a few words: how its values were found
    details: CalibrationDetails = field(default_factory=CalibrationDetails)
    beta1: Numbers
    beta2: Numbers
    beta1_stderr: Numbers
    beta2_stderr: Numbers
    row_sigma: Numbers | None = None
    column_sigma: Numbers | None = None
    tail_lambda: Numbers | None = None
    quantisation_step: Numbers | None = None
    black_offset: Numbers | None = None

    @model_validator(mode="after")
    def _fits_its_labels(self) -> Self:
        check_shapes((len(self.isos), len(self.channels)), *self.variables().values())
        check_shapes((len(self.isos),), self.origin)
        if len(self.details.findings) not in (0, len(self.isos)):
            raise ValueError("its findings are not those of its ISOs")
        return self

    def __repr__(self) -> str:
        return f"<CameraNoise of {self.camera!r} at ISO {', '.join(map(str, self.isos))}>"

    def at(self, iso: int) -> Array:
        """(channel, 2): beta1 and beta2 at one of the ISOs."""
        row = list(self.isos).index(iso)
        return np.stack([self.beta1[row], self.beta2[row]], axis=1)

    def of(self, capture: Capture) -> Array:
        """(channel, 2): the noise of one frame. That is its ISO's, unless it proved to differ."""
        own = self.details.own_noise.get(capture.digest)
        return own.beta.copy() if own else self.at(capture.iso)

    def black_of(self, capture: Capture) -> BlackOffset:
        return self.details.black_levels.get(capture.digest) or BlackOffset(
            np.zeros(len(self.channels))
        )

    def findings_at(self, iso: int) -> IsoFindings:
        return dict(zip(self.isos, self.details.findings, strict=False)).get(iso, IsoFindings())

    def variables(self) -> dict[str, Array]:
        """All arrays by name, with NaN for those that an earlier version did not measure."""
        arrays = {name: getattr(self, name) for name in (*NOISE_VARIABLES, *READ_NOISE)}
        unknown = np.full(np.shape(self.beta1), np.nan)
        return {name: unknown if values is None else values for name, values in arrays.items()}
