"""One pass over a pair or a lone frame, which leaves a few kilobytes that describe its noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.calibration.diagnostics import (
    neighbour_correlation,
    quantisation_steps,
    row_variance,
)
from dndx.kernels.calibration.foi import foi_curve, wavelet_samples
from dndx.kernels.calibration.level_sets import Curve, channel_groups
from dndx.kernels.calibration.patches import (
    PatchSpectra,
    PatchWeights,
    patch_side,
    patch_spectra,
    patch_weights,
)
from dndx.kernels.calibration.variance_curve import noise_curve
from dndx.kernels.compile import Array
from dndx.kernels.geometry import Window

CORRELATED = 0.15  # of neighbouring pixels; texture and crosstalk stay below it
# The cross-check and the histogram need fewer pixels than the calibration.
_SIDE_SAMPLE = 600_000
# What stores call the fields of a curve.
_CURVE_KEYS = ("group", "level", "variance", "error", "doubt", "low", "high")


@dataclass(frozen=True)
class NoiseMeasurement:
    """What one frame showed. Values that it could not show are NaN."""

    curve: Curve
    foi: Curve
    steps: Array  # rows of intensity and quantisation step
    correlation: float = np.nan
    row_variance: float = np.nan
    black_offset: float = np.nan

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"curve": _record(self.curve), "foi": _record(self.foi)}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "NoiseMeasurement":
        numbers = ("correlation", "row_variance", "black_offset")
        return cls(
            _curve(record["curve"]),
            _curve(record["foi"]),
            np.array(record["steps"], float).reshape(-1, 2),
            *np.array([record[name] for name in numbers], float),
        )


@dataclass(frozen=True)
class _Sample:
    patches: PatchSpectra
    wavelets: list[Array]
    values: list[Array]
    clips: Array  # (frame, channel, 2)


def measurement_graph(
    pair: FramePair,
    *,
    lone: bool = False,
    iso_ratio: float | None = None,
    clip_is_guess: bool = False,
) -> Delayed:
    """A lazy list of `NoiseMeasurement`: of the reference and the noisy frame, or, if `lone`, of
    the noisy frame only. `iso_ratio` is the noisy frame's ISO over the reference's.

    A clip level that is a guess is dropped if values lie beyond it.
    """
    pixels = pair.noisy.shape[0] * sum(np.prod(box.shape) for box in pair.boxes())
    share, side = min(_SIDE_SAMPLE / max(pixels, 1), 1), patch_side(pair.noisy.shape)
    samples = pair.reduce(_sample, side, share, lone, clip_is_guess, stage="noise_patches")
    return task("noise_measure", _measure, samples, channel_groups(pair.cfa.colours), iso_ratio)


def _sample(window: Window, side: int, share: float, lone: bool, is_guess: bool) -> list[_Sample]:
    frames = [planes[:, *window.core] for planes in (window.reference, window.noisy)][lone:]
    clips = np.array([window.reference_clip, window.noisy_clip][lone:])
    for frame, clip in zip(frames, clips, strict=True) if is_guess else ():
        clip[(frame < clip[:, :1, None]).any(axis=(1, 2)), 0] = -np.inf
        clip[(frame > clip[:, 1:, None]).any(axis=(1, 2)), 1] = np.inf
    strips = [frame[:, : max(int(share * frame.shape[1]), 24)] for frame in frames]
    patches = patch_spectra(frames, list(clips[..., 1]), side, window.box.top)
    values = [strip[len(strip) // 2].flatten() for strip in strips]
    return [_Sample(patches, [wavelet_samples(strip) for strip in strips], values, clips)]


def _measure(
    samples: list[_Sample], groups: Array, iso_ratio: float | None
) -> list[NoiseMeasurement]:
    seen = np.array([sample.clips for sample in samples])
    clips = np.stack([seen[..., 0].min(axis=0), seen[..., 1].max(axis=0)], axis=-1)
    patches = PatchSpectra.join([sample.patches for sample in samples])
    flat = patch_weights(patches, groups)
    frames = []
    for f, clip in enumerate(clips):
        foi = foi_curve(np.concatenate([s.wavelets[f] for s in samples], axis=-1), groups, clip)
        steps = quantisation_steps(np.concatenate([s.values[f] for s in samples]))
        # Foi's curve stands in, with an error of 100%, where the patches give none.
        frames.append(
            NoiseMeasurement(replace(foi, systematic_error=foi.systematic_error + 1), foi, steps)
        )
    if flat is None:
        return frames
    share = flat.gain / iso_ratio if iso_ratio else None
    departures = _departures(patches, flat, share, same_iso=iso_ratio == 1)
    for f, clip in enumerate(clips):
        if not flat.weight[f].any():
            continue
        # Between ISOs, the departures of the difference are those of the much noisier frame.
        own = departures if iso_ratio == 1 or f == len(clips) - 1 else {}
        is_correlated = abs(own.get("correlation", 0)) > CORRELATED
        curve = noise_curve(
            patches, flat, f, clip, reference_share=share, is_correlated=is_correlated
        )
        if not is_correlated:  # the bands that measure are blind to rows
            curve = replace(curve, variance=curve.variance + own.get("row_variance", 0))
        frames[f] = replace(frames[f], curve=curve if len(curve) else frames[f].curve, **own)
    return frames


def _departures(
    patches: PatchSpectra, flat: PatchWeights, share: float | None, *, same_iso: bool
) -> dict[str, Any]:
    departures = {"row_variance": row_variance(patches, flat)}
    if len(patches.mean) == 2:
        departures["correlation"] = neighbour_correlation(patches, flat, share or 1)
    if same_iso:
        departures["row_variance"] /= 1 + flat.gain**2
        if abs(1 - flat.gain) > 0.3:
            departures["black_offset"] = flat.offset / (1 - flat.gain)
    return departures


def _record(curve: Curve) -> dict[str, list[float]]:
    """Six digits, since a store has thousands of these."""
    fields = zip(_CURVE_KEYS, vars(curve).values(), strict=True)
    return {key: [float(f"{v:.6g}") for v in values] for key, values in fields}


def _curve(record: dict[str, Any]) -> Curve:
    fields = {name: np.array(record[name], float) for name in _CURVE_KEYS}
    # JSON has no infinity.
    fields["low"][np.isnan(fields["low"])] = -np.inf
    fields["high"][np.isnan(fields["high"])] = np.inf
    return Curve(*(fields | {"group": fields["group"].astype(int)}).values())
