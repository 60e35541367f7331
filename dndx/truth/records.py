"""What the store keeps of a pair and of its mask. Fields are the stored keys."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from pydantic import FiniteFloat, model_validator

from dndx.calibration.records import DefectMap
from dndx.records.fields import Number, Numbers, check_shapes
from dndx.truth.summary import Finding, TruthSummary


@dataclass(frozen=True)
class MaskRecord:
    """How many periods of the colour filter each of its two arrays marks."""

    masked: int
    lifted: int = 0


@dataclass(frozen=True)
class SavedTruth:
    """Of a user's own truth, which belongs to the noisy frame's pixels."""

    digest: str  # of that frame's counts
    levels: str  # a fingerprint of what made them intensities
    content: str = ""  # a fingerprint of the truth, and of where it is valid


@dataclass(frozen=True, kw_only=True)
class PairParameters:
    """All that a pair's truth is made from, besides its frames."""

    method: str  # "matched", "paper", or "given" for a data set's or a user's own truth
    variant: str | None = None  # its name, if it stands beside the main truth
    saved: SavedTruth | None = None
    settings: dict[str, Any] = field(default_factory=dict)  # those that differ from the defaults
    revision: int = 0
    mask: str | None = None  # its key
    # β as (channel, 2), of the noisy frame and of each reference.
    noise: Numbers = field(default_factory=lambda: np.empty((0, 2)))
    reference_noises: list[Numbers] = field(default_factory=list)
    # The noisy frame's true black less the stated, once the dark patterns are off.
    black_offset: Numbers = field(default_factory=lambda: np.zeros(1))
    # The groups and weights of the patterns that come off a frame, by the frame's group.
    darks: dict[str, list[tuple[str, FiniteFloat]]] = field(default_factory=dict)
    defects: DefectMap | None = None
    bad_pixels: str | None = None  # a fingerprint of those that the frames' files mark
    findings: list[Finding] = field(default_factory=list)  # of ingest and calibration
    # What comes off a frame besides, by channel: its true black less the stated. By its group.
    subtracted_black: dict[str, Numbers] = field(default_factory=dict)
    # The slope of a frame's pixels on those of its dark frames, and its error. By its group.
    dark_fits: dict[str, tuple[Number, Number]] = field(default_factory=dict)
    # Of the error that the truth shares with the noisy frame, so that no residual shows it.
    unseen_variance: Numbers = field(default_factory=lambda: np.zeros(1))
    doubted_variance: Number = 0.0  # the same of an error that is possible, but not likely

    @model_validator(mode="before")
    @classmethod
    def _from_one_reference_noise(cls, record: Any) -> Any:
        """Revision 1 kept one noise for all references."""
        if isinstance(record, dict) and "reference_noise" in record:
            return record | {"reference_noises": [record["reference_noise"]]}
        return record


@dataclass(frozen=True)
class PairRecord:
    noisy: str  # the captures' groups
    references: list[str]
    parameters: PairParameters
    summary: TruthSummary

    @model_validator(mode="after")
    def _fits_its_channels(self) -> Self:
        used, channels = self.parameters, len(self.summary.alpha1)
        if not (self.references or used.saved):
            raise ValueError("it names no reference")
        if used.noise.size:
            check_shapes((channels, 2), used.noise, *used.reference_noises)
        if used.black_offset.shape != (1,):
            check_shapes((channels,), used.black_offset)
        return self
