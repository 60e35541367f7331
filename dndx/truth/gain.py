"""The linear map of Eq. 10 from one reference to the noisy frame, also if the reference is noisy.

The Tobit regression takes the reference as nearly exact. A frame of a burst is not, and its noise
would shrink the slope. There the line goes through means over blocks, with one half of each block
as the instrument for the other. The halves share no pixel of the sensor, and so none that is hot.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Window
from dndx.kernels.noise_model import Debias, noise_variance, poisson_clipped_mean
from dndx.kernels.robust import robust_deviation
from dndx.kernels.spikes import remove_spikes
from dndx.kernels.types import Array
from dndx.truth.kernels.resampling.kriging import DETAIL_SITES, DETAIL_WEIGHTS
from dndx.truth.methods import NoiseModel, PairInputs
from dndx.truth.tobit import TobitFit, tobit_graph

_BLOCK = 8  # plane pixels a side
_SAMPLE = 0.3  # of the usual sample: enough for means over the frame
_NOISY = 0.3  # of the noisy frame's variance: a reference with more is treated as a burst's
_BLACK = 0.1  # of the read noise: a reference whose mean is below it shows nothing
_LEAST_LEVEL = 1e-6
_DIMMEST_PART = 9  # what both frames show is taken to be at most this much darker than the whole
_TUKEY = 4.7  # standard deviations beyond which a block has no weight
_OFFSET_SPREAD = 0.1  # of the mean level; it settles the line where the scene is flat
_NOISE_ERROR = 1.3  # a calibrated variance may be this many times the true one
_SHADOWS = 0.25  # of the mean level: where the staircase of coarse counts is judged
_TABLE_ENTRIES = 512
_NEGLIGIBLE = 2e-8  # below the resolution of float32 at ordinary intensities


@dataclass(frozen=True, kw_only=True)
class Gain:
    """Arrays have one row a channel. The first two take a reference to the noisy frame's scale."""

    alpha1: Array
    alpha2: Array
    noise: Array  # the reference's own β and clip levels
    clip: Array
    levels: Array  # its mean
    detail: Array  # and the variance of its finest detail, without the noise
    # Variances of what rounding does to the mean of many pixels, on the noisy frame's scale.
    reference_staircase: Array | float = 0.0
    noisy_staircase: Array | float = 0.0
    is_noisy: bool = False
    is_black: bool = False

    @property
    def scaled_noise(self) -> Array:
        """The reference's β on the noisy frame's scale."""
        return np.asarray(self.noise * np.stack([self.alpha1, self.alpha1**2], axis=1))

    @property
    def staircase(self) -> Array | float:
        return self.reference_staircase + self.noisy_staircase

    @property
    def censored(self) -> Array:
        """The levels beyond which a pixel tells nothing. Noise often takes a burst's frame to
        black, and `debias` allows for that. Where single photons stand out from the read noise,
        a black pixel is one that saw none."""
        levels = np.array(self.clip, np.float32)
        levels[self.is_noisy | (self.noise[:, 0] ** 2 > self.noise[:, 1]), 0] = -np.inf
        return levels

    def debias(self, mean: Array, channel: int, model: NoiseModel) -> None:
        """Turn a scaled plane of the reference into the noisy frame's mean, in place.

        That is A (Eq. 3). But clipping has already biased a noisy reference by an A of its own,
        so only the difference between the two is added.
        """
        if not self.is_noisy:
            model.debias[channel].forward(mean)
            return
        low, high = self.clip[channel].clip(-1, 2)
        levels = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, _TABLE_ENTRIES)) ** 2
        alpha1, alpha2 = self.alpha1[channel], self.alpha2[channel]
        own = alpha1 * poisson_clipped_mean(levels, self.noise[channel], (low, high)) + alpha2
        wanted = poisson_clipped_mean(
            alpha1 * levels + alpha2, model.noise[channel], model.clip[channel].clip(-1, 2)
        )
        same = own[np.abs(wanted - own) < _NEGLIGIBLE]
        near_clip = (mean < same[0]) | (mean > same[-1]) if len(same) > 1 else np.s_[...]
        mean[near_clip] += np.interp(mean[near_clip], own, wanted - own)


class _Blocks(NamedTuple):
    """Means (channel, block). Halves are the colours of a chessboard on the sensor."""

    first_half: Array
    second_half: Array
    noisy_first: Array
    noisy_second: Array
    detail: Array  # the reference's, squared
    reference_step: Array  # not of blocks: the least difference between pixels in each window
    noisy_step: Array


def gain_graph(inputs: PairInputs, sample: float, cut: float | None = None) -> Delayed:
    """A lazy `Gain` of an aligned pair. Tobit gets this share of the usual `sample`."""
    aligned = inputs.pair
    noises = {"noise": inputs.noise, "reference_noise": inputs.reference_noise}
    tobit = tobit_graph(
        aligned.thinned(sample), nominal_gain=inputs.nominal_gain, cut=cut, **noises
    )
    blocks = aligned.thinned(_SAMPLE).reduce(_block_means, stage="gain")
    clips = aligned.noisy_clip, aligned.reference_clip
    return task("gain", _gain, tobit, blocks, *noises.values(), *clips)


def _block_means(window: Window) -> list[_Blocks]:
    (height, width), (top, left) = np.array(window.box.shape) // _BLOCK, window.core

    def blocks(planes: Array, down: int = 0, right: int = 0) -> Array:
        part = planes[:, top.start + down :, left.start + right :]
        part = part[:, : height * _BLOCK, : width * _BLOCK]
        return part.reshape(len(part), height, _BLOCK, width, _BLOCK)

    def means(values: Array) -> Array:
        return np.asarray(values.mean(axis=2).mean(axis=3).reshape(len(values), -1))

    def halves(planes: Array, parity: int) -> list[Array]:
        even, odd = blocks(planes)[:, :, ::2], blocks(planes)[:, :, 1::2]
        columns = (parity % 2, 1 - parity % 2)
        return [(means(even[..., i::2]) + means(odd[..., 1 - i :: 2])) / 2 for i in columns]

    reference, noisy = window.unclipped()
    both = *halves(reference, sum(window.offset)), *halves(noisy, 0)
    least_steps = _least_step(reference), _least_step(noisy)
    remove_spikes(reference, window.cfa)
    steps = zip(DETAIL_WEIGHTS.tolist(), DETAIL_SITES, strict=True)
    detail = sum((weight * blocks(reference, *site) for weight, site in steps), np.float32(0))
    return [_Blocks._make((*both, means(np.square(detail)), *least_steps))]


def _least_step(planes: Array) -> Array:
    steps = np.abs(np.diff(planes[:, ::_BLOCK])).reshape(len(planes), -1)
    return np.asarray(steps.min(axis=1, where=steps > 0, initial=np.inf, keepdims=True))


def _staircase(steps: Array, levels: Array, noise: Array) -> Array:
    """Rounding is no noise where there is less than half a count of other noise: the mean of a
    pixel is then a staircase in the light. This is its variance about the straight line."""
    variance = noise_variance(_SHADOWS * levels, *noise.T)
    rounding = np.minimum(steps.min(axis=1) ** 2 / 12, _NOISE_ERROR * variance) + 1e-30
    dither = np.maximum(variance / _NOISE_ERROR - rounding, 0) / (12 * rounding)  # in counts²
    share = np.exp(-4 * np.pi**2 * dither)  # of the staircase's first harmonic
    return np.where(share > 1e-3, rounding * share, 0)


def _gain(
    tobit: TobitFit,
    parts: list[_Blocks],
    noise: Array,
    reference_noise: Array,
    clip: Array,
    reference_clip: Array,
) -> Gain:
    blocks = _Blocks(*map(np.hstack, zip(*parts, strict=True)))
    reference = (blocks.first_half + blocks.second_half) / 2
    noisy = (blocks.noisy_first + blocks.noisy_second) / 2
    levels = np.maximum(_known_mean(reference), _LEAST_LEVEL)
    variance = noise_variance(levels, *reference_noise.T)
    is_black = bool(np.all(levels < _BLACK * np.sqrt(reference_noise[:, 1]) + 2 * _LEAST_LEVEL))
    in_both = np.isfinite(noisy + reference)
    shown, given = (_known_mean(np.where(in_both, b, np.nan)) for b in (noisy, reference))
    ratio = np.maximum(shown, 0) / np.maximum(given, levels / _DIMMEST_PART)
    share = np.sum(ratio**2 * variance) / (noise_variance(shown, *noise.T).sum() + 1e-30)
    is_noisy = bool(share > _NOISY) and not is_black
    alpha = np.stack([tobit.alpha1, tobit.alpha2], axis=1)
    if is_noisy:
        for c in range(len(levels)):
            means = np.stack([half[c] for half in blocks[:4]])
            means = np.ascontiguousarray(means[:, np.isfinite(means).all(axis=0)])
            # Block means are exact enough to take each frame's own clipping out of them.
            Debias(reference_noise[c], reference_clip[c]).inverse(means[:2])
            Debias(noise[c], clip[c]).inverse(means[2:])
            alpha[c] = _instrumented_line(means.astype(float), noise[c]) or alpha[c]
    detail = _known_mean(blocks.detail) - variance * np.sum(DETAIL_WEIGHTS**2)
    return Gain(
        alpha1=alpha[:, 0],
        alpha2=alpha[:, 1],
        noise=reference_noise,
        clip=reference_clip,
        levels=levels,
        detail=np.maximum(detail, 0),
        reference_staircase=alpha[:, 0] ** 2
        * _staircase(blocks.reference_step, levels, reference_noise),
        noisy_staircase=_staircase(blocks.noisy_step, shown, noise),
        is_noisy=is_noisy,
        is_black=is_black,
    )


def _instrumented_line(means: Array, beta: Array) -> tuple[float, float] | None:
    """Slope and offset, robust against blocks that changed. None without enough to fit."""
    first, second, noisy_first, noisy_second = means
    reference, noisy = (first + second) / 2, (noisy_first + noisy_second) / 2
    crossed = (first * noisy_second + second * noisy_first) / 2
    if len(noisy) < 8 or not reference.mean() > 0 < noisy.mean():
        return None
    bright = reference >= max(np.median(reference), reference.mean() / 2)
    slope, offset = float(np.median(noisy[bright] / reference[bright])), 0.0
    for _ in range(4):
        # Both frames' means set the weight, as neither one's noise then decides the difference.
        variance = noise_variance((slope * reference + offset + noisy) / 2, *beta) + 1e-20
        miss = (noisy - slope * reference - offset) / np.sqrt(variance)
        scatter = robust_deviation(miss) + 1e-9
        weight = np.maximum(1 - (miss / (_TUKEY * scatter)) ** 2, 0) ** 2 / variance / scatter**2
        total = weight.sum() + (_OFFSET_SPREAD * noisy.mean()) ** -2
        x, y = weight @ reference, weight @ noisy
        contrast = weight @ (first * second) - x * x / total
        if not contrast > 0:
            break
        slope = float((weight @ crossed - x * y / total) / contrast)
        offset = float((y - slope * x) / total)
    return (slope, offset) if slope > 0 else None


def _known_mean(values: Array) -> Array:
    """Of each row, without NaN; 0 where nothing else is there."""
    return np.asarray(np.nansum(values, 1, float) / np.maximum(np.isfinite(values).sum(1), 1))
