"""What comes off each frame of a pair: dark patterns, and the offset of its black level."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dndx.calibration.frames import covered_offset, unshared_variance
from dndx.calibration.kernels.level_sets import UNKNOWN, Estimate
from dndx.calibration.records import BlackOffset, CameraNoise, DarkFigures, DarkPatternRecord
from dndx.calibration.subtraction import (
    DarkScale,
    dark_scale,
    pattern_left,
    pixel_weight,
    step_doubt,
)
from dndx.capture import Capture
from dndx.kernels.types import Array
from dndx.pipeline.calibrate.inputs import CalibrationInput, ChosenDarks, FrameDarks, pattern_slot
from dndx.records.fields import from_json
from dndx.sources.pairing import Pair
from dndx.store.results import Result
from dndx.truth.records import PairParameters

_MOST_LOST = 0.9  # of β2, if a frame's black lies above the level that comes off


@dataclass(frozen=True)
class Subtraction:
    """Of one frame. Levels are intensities, for each channel."""

    black: Array  # comes off besides the patterns
    level: Array  # that comes off in all, on average
    doubt: float  # the expected square of that level's error
    patterns: list[tuple[str, float]] = field(default_factory=list)  # their groups and weights
    left: float | None = None  # the variance of the fine pattern that they leave
    possible: float = 0.0  # the square of a further error, which is not likely


def as_shot(parameters: PairParameters, pair: Pair, camera: CameraNoise) -> PairParameters:
    """Nothing comes off. The truth is still made above the true black, and then moved back."""
    black = np.zeros(1) if pair.truth_is_given else camera.black_of(pair.noisy).value
    noise = _with_pattern(parameters.noise, _whole_pattern(pair, camera))
    return replace(parameters, noise=noise, black_offset=black)


def less_darks(
    parameters: PairParameters,
    pair: Pair,
    camera: CameraNoise,
    darks: ChosenDarks,
    patterns: Mapping[str, Result],
) -> PairParameters:
    """With what comes off each frame. `patterns` are the store's, by their slots."""
    noisy = pair.noisy
    frames = (noisy,) if pair.truth_is_given else (noisy, *pair.references)
    taken = {frame: subtraction(frame, camera, darks, patterns) for frame in frames}
    own, found = taken[noisy], camera.black_of(noisy)
    parameters = replace(
        parameters,
        darks={c.group: each.patterns for c, each in taken.items() if each.patterns},
        dark_fits={c.group: darks.slopes[c.group] for c in frames if c.group in darks.slopes},
    )
    if pair.truth_is_given:  # it is on the frame's own scale, whatever its black
        left = _whole_pattern(pair, camera) if own.left is None else own.left
        return replace(parameters, noise=_with_pattern(parameters.noise, left))
    noise, *reference_noises = (
        _counted_from(beta, taken[frame].level - camera.black_of(frame).value)
        for frame, beta in zip(
            frames, [parameters.noise, *parameters.reference_noises], strict=True
        )
    )
    shared, left = 0.0, _whole_pattern(pair, camera)
    if own.left is not None:
        # What the same dark frames leave in the reference too is in the truth, and is no noise.
        reference = pair.references[0]
        if darks.of(reference).patterns.keys() & darks.of(noisy).patterns.keys():
            shared = min(own.left, pair.nominal_gain**2 * (taken[reference].left or 0))
        left = (own.left**0.5 - shared**0.5) ** 2
    return replace(
        parameters,
        noise=_with_pattern(noise, left),
        reference_noises=reference_noises,
        subtracted_black={c.group: each.black for c, each in taken.items() if each.black.any()},
        unseen_variance=np.array([own.doubt + shared]),
        doubted_variance=found.doubt if own.left is None else own.possible,
    )


def _whole_pattern(pair: Pair, camera: CameraNoise) -> Array | float:
    if camera.details.camera_file:
        return 0.0
    reference = None if pair.truth_is_given else pair.references[0]
    darks = camera.findings_at(pair.noisy.iso).darks
    return unshared_variance(pair.noisy, reference, pair.nominal_gain, darks)


def _with_pattern(beta: Array, variance: Array | float) -> Array:
    return np.column_stack([beta[:, 0], beta[:, 1] + variance])


def _counted_from(beta: Array, level: Array) -> Array:
    """β for intensities that are counted from `level`. Dark current keeps its shot noise."""
    return _with_pattern(beta, np.maximum(beta[:, 0] * level, -_MOST_LOST * beta[:, 1]))


def subtraction(
    frame: Capture, camera: CameraNoise, chosen: ChosenDarks, patterns: Mapping[str, Result]
) -> Subtraction:
    found, darks = camera.black_of(frame), chosen.of(frame)
    slope = Estimate(*chosen.slopes.get(frame.group, UNKNOWN))
    figures = {
        source: from_json(DarkPatternRecord, patterns[slot].record).dark
        for slot, source in darks.patterns.items()
    }
    weights: dict[CalibrationInput, float] = defaultdict(float, darks.short)
    scale = DarkScale(0.0)
    if darks.long:
        dark = figures[darks.long]
        beta1 = camera.at(dark.iso if dark.iso in camera.isos else frame.iso)[:, 0].mean()
        bias = [(figures[source], weight) for source, weight in darks.bias]
        shown = None if darks.short else found.of_pair
        scale = dark_scale(frame, dark, slope, beta1=beta1, bias=bias, black=shown)
        weights[darks.long] += scale.factor
        for source, weight in darks.bias:
            weights[source] -= scale.factor * weight
    by_slot = {pattern_slot(source): weight for source, weight in weights.items()}
    for slot, source in darks.patterns.items():
        if slot not in by_slot:  # a lone frame as it is, for a share of its smooth pattern
            by_slot[slot] = pixel_weight(weights[source], slope)
            by_slot[pattern_slot(source)] -= by_slot[slot]
    stored = [(patterns[slot].path, by_slot[slot]) for slot in darks.patterns]
    if all(dark.is_mostly_clipped for dark in figures.values()):  # or there are none
        black = found.value if found.source else np.zeros(len(found.value))
        return Subtraction(black, black, found.error**2 if found.source else 0.0, stored)
    taken = [(source, figures[source], weight) for source, weight in weights.items()]
    level = np.sum([weight * dark.offset for _, dark, weight in taken], axis=0)
    black = np.zeros(len(level)) + _beside_darks(frame, found, scale, taken, darks)
    left = sum(
        pattern_left(dark, abs(weight), slope if source is darks.fitted else UNKNOWN)
        for source, dark, weight in taken
    )
    step = step_doubt(frame.iso, [(figures[source], weight) for source, weight in darks.short])
    return Subtraction(black, level + black, scale.doubt, stored, left, step)


def _beside_darks(
    frame: Capture,
    found: BlackOffset,
    scale: DarkScale,
    taken: list[tuple[CalibrationInput, DarkFigures, float]],
    darks: FrameDarks,
) -> Array | float:
    """The frame's black may differ from that of its dark frames. Covered pixels show that best."""
    drift = 0.0 if darks.long else found.of_pair or 0.0
    covered = [(covered_offset(*source.frames), weight) for source, _, weight in taken]
    known = [weight * level for level, weight in covered if level is not None]
    if (own := covered_offset(frame)) is not None and len(known) == len(covered):
        return np.asarray(own - np.sum(known, axis=0) + drift)
    return drift + (0.0 if darks.short else scale.offset)
