"""One pass over a pair or a lone frame, which leaves a few kilobytes that describe its noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dndx.calibration.kernels.black_level import pair_offset
from dndx.calibration.kernels.dark_pattern import SHADING_BLOCK
from dndx.calibration.kernels.diagnostics import (
    corner_gain,
    neighbour_correlation,
    quantisation_steps,
    shadow_kurtosis,
)
from dndx.calibration.kernels.level_sets import UNKNOWN, Estimate, channel_groups
from dndx.calibration.kernels.patches import (
    PatchSpectra,
    PatchWeights,
    patch_side,
    patch_spectra,
    patch_weights,
)
from dndx.calibration.kernels.read_noise import COLUMNS, ROWS, stripe_variance
from dndx.calibration.kernels.variance_curve import (
    difference_curve,
    foi_curve,
    noise_curve,
    wavelet_samples,
)
from dndx.calibration.records import NoiseMeasurement
from dndx.calibration.settings import OWN_NOISE, READ
from dndx.calibration.stillness import in_place_unless_moved
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Window
from dndx.kernels.types import Array

# The cross-check and the histogram need fewer pixels than the calibration.
_SIDE_SAMPLE = 600_000
_SAME_PICTURE = 0.25  # the least share of patches that agree, or each frame is measured by itself
_DIRECTIONS = {"rows": ROWS, "columns": COLUMNS}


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
    shadings: Sequence[Delayed] = (),
) -> Delayed:
    """A lazy list of `NoiseMeasurement`: of the reference and the noisy frame, or, if `lone`, of
    the noisy frame only. `iso_ratio` is the noisy frame's ISO over the reference's.

    A clip level that is a guess is dropped if values lie beyond it. `shadings` has, for each frame,
    None or the block means of its dark frames: they raise its intensities without adding noise.
    """
    if iso_ratio == 1:
        pair = in_place_unless_moved(pair)
    pixels = pair.noisy.shape[0] * sum(np.prod(box.shape) for box in pair.boxes())
    share, side = min(_SIDE_SAMPLE / max(pixels, 1), 1), patch_side(pair.noisy.shape)
    samples = pair.reduce(_sample, side, share, lone, clip_is_guess, stage="noise")
    groups = channel_groups(pair.cfa.colours)
    return task("noise", _measure, samples, groups, iso_ratio, pair.noisy.shape, list(shadings))


def _sample(window: Window, side: int, share: float, lone: bool, is_guess: bool) -> list[_Sample]:
    frames = [planes[:, *window.core] for planes in (window.reference, window.noisy)]
    clips = np.array([window.reference_clip, window.noisy_clip])
    if lone:
        frames, clips = frames[1:], clips[1:]
    if is_guess:
        for frame, clip in zip(frames, clips, strict=True):
            low, high = clip.T
            low[(frame < low[:, None, None]).any(axis=(1, 2))] = -np.inf
            high[(frame > high[:, None, None]).any(axis=(1, 2))] = np.inf
    strips = [frame[:, : max(int(share * frame.shape[1]), 24)] for frame in frames]
    patches = patch_spectra(frames, list(clips), side, window.box[:2])
    values = [strip[len(strip) // 2].flatten() for strip in strips]
    return [_Sample(patches, [wavelet_samples(strip) for strip in strips], values, clips)]


def _measure(
    samples: list[_Sample],
    groups: Array,
    iso_ratio: float | None,
    shape: tuple[int, ...],
    shadings: list[Array | None],
) -> list[NoiseMeasurement]:
    seen = np.array([sample.clips for sample in samples])
    clips = np.stack([seen[..., 0].min(axis=0), seen[..., 1].max(axis=0)], axis=-1)
    patches = PatchSpectra.join([sample.patches for sample in samples])
    for mean, shading in zip(patches.mean, shadings, strict=False):
        if shading is not None:  # its mean is the black level's offset, which is allowed for later
            uneven = shading - shading.mean(axis=(1, 2), keepdims=True)
            mean -= uneven[:, *patches.corner // SHADING_BLOCK]
    frames = [_by_foi(samples, f, groups, clip) for f, clip in enumerate(clips)]
    return _by_patches(frames, patches, clips, groups, iso_ratio, shape)


def _by_patches(
    frames: list[NoiseMeasurement],
    patches: PatchSpectra,
    clips: Array,
    groups: Array,
    iso_ratio: float | None,
    shape: tuple[int, ...],
) -> list[NoiseMeasurement]:
    """The `frames` as Foi's method measured them, with all that flat patches can improve."""
    flat, is_same_iso = patch_weights(patches, groups), iso_ratio == 1
    if is_same_iso and (flat is None or flat.still.sum() < _SAME_PICTURE * flat.usable.sum()):
        return [
            _by_patches([frame], patches.of_frame(f), clips[[f]], groups, None, shape)[0]
            for f, frame in enumerate(frames)
        ]
    if flat is None:
        return frames
    share = _reference_share(flat, iso_ratio)
    found = _departures(patches, flat, share, shape, is_same_iso=is_same_iso)
    patches, flat = _reweighted(patches, flat, groups, found[-1], is_same_iso=is_same_iso)
    is_correlated = [abs(own.get("correlation", 0)) > READ.correlated for own in found]
    if (
        is_same_iso
        and not any(is_correlated)
        and (curve := difference_curve(patches, flat, clips[1]))
    ):
        found[1] |= _stripes(patches, flat, is_still=True)
        return [replace(frames[f], curve=curve, **found[f]) for f in (0, 1)]
    for f, clip in enumerate(clips):
        if flat.weight[f].any():
            curve = noise_curve(
                patches, flat, f, clip, reference_share=share, is_correlated=is_correlated[f]
            )
            frames[f] = replace(frames[f], curve=curve or frames[f].curve, **found[f])
    return frames


def _by_foi(samples: list[_Sample], frame: int, groups: Array, clip: Array) -> NoiseMeasurement:
    """Foi's curve stands in, with an error of 100%, where the patches give none."""
    foi = foi_curve(np.concatenate([s.wavelets[frame] for s in samples], axis=-1), groups, clip)
    steps = quantisation_steps(np.concatenate([s.values[frame] for s in samples]))
    return NoiseMeasurement(replace(foi, systematic_error=foi.systematic_error + 1), foi, steps)


def _reweighted(
    patches: PatchSpectra,
    flat: PatchWeights,
    groups: Array,
    found: dict[str, Any],
    *,
    is_same_iso: bool,
) -> tuple[PatchSpectra, PatchWeights]:
    """Stripes and heavy tails pass for texture until they are known."""
    shown = [found[name] for name in _DIRECTIONS if found[name].exceeds(READ.stripes_allowed_for)]
    if stripes := sum(each.value for each in shown):
        each = stripes / (1 + flat.gain**2) if is_same_iso else stripes
        patches = patches.without_stripes(each, both=is_same_iso)
    tails = found.get("kurtosis", UNKNOWN)
    has_tails = tails.exceeds(READ.significance) and tails.value > READ.heavy_tails
    if stripes or has_tails:
        flat = patch_weights(patches, groups, has_tails=has_tails) or flat
    return patches, flat


def _reference_share(flat: PatchWeights, iso_ratio: float | None) -> float | None:
    """The reference's variance over the noisy frame's, on the latter's scale."""
    if not iso_ratio:
        return None
    # Texture draws the measured share towards 1, so one far below the ISOs' is that of a mean.
    measured = flat.gain**2 * float(np.median((flat.rough[0] / flat.rough[-1])[flat.usable]))
    nominal = flat.gain / iso_ratio
    is_mean = measured < OWN_NOISE.mean_within_pair * nominal
    return measured if is_mean and flat.gain > OWN_NOISE.least_gain_within_pair else nominal


def _departures(
    patches: PatchSpectra,
    flat: PatchWeights,
    share: float | None,
    shape: tuple[int, ...],
    *,
    is_same_iso: bool,
) -> list[dict[str, Any]]:
    """For each frame, the fields of its measurement that go beyond the noise model."""
    last: dict[str, Any] = _stripes(patches, flat)
    last["corner_gain"] = corner_gain(patches, flat, shape, share)
    if len(patches.mean) == 1:
        return [last]
    last["correlation"] = neighbour_correlation(patches, flat, share or 1)
    last["gain"], last["offset"] = flat.gain, pair_offset(patches, flat)
    last["kurtosis"], last["kurtosis_level"] = shadow_kurtosis(patches, flat)
    if is_same_iso:
        return [{"correlation": last["correlation"]}, last]
    # Between ISOs the difference cannot tell whose stripes it has.
    first = {
        name: stripe_variance(patches, flat, direction, of_reference=True)
        for name, direction in _DIRECTIONS.items()
        if last[name].exceeds(READ.stripes_sought)
    }
    return [first, last]


def _stripes(
    patches: PatchSpectra, flat: PatchWeights, *, is_still: bool = False
) -> dict[str, Estimate]:
    return {
        name: stripe_variance(patches, flat, direction, is_still=is_still)
        for name, direction in _DIRECTIONS.items()
    }
