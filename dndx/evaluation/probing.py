"""Find the description that fits a network, by scoring other readings of it on a few crops.

A sound network must never be told that it is misread, however weak it is. So a reading counts only
if it is clearly better, and if it either undoes a plain mistake or makes the network denoise.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from dndx.denoisers.networks.description import BAYER_CHANNELS, BAYER_LAYOUTS, Description
from dndx.denoisers.networks.model import noise_named
from dndx.denoisers.networks.network import Network
from dndx.evaluation.protocol import DenoiserFault, DenoiserRunner
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.metrics import decibels
from dndx.kernels.srgb import Colour
from dndx.kernels.types import Array

# All thresholds are set by hand. These are the dB by which a change of each key must gain.
_MARGINS = {"white_balance": 0.5, "bayer": 0.7, "scale": 1.5}
_USUAL_MARGIN = 1.0
_LEAST_DENOISING = 0.3  # dB above the noisy input; a reading that idles the network is no better
_PLAIN_MISTAKES = {"gain", "shift"}
_LEAP = 10.0  # dB; a gain that counts without denoising, if the output was hardly above black
_SHARE_OF_CROPS = 0.75  # that must gain
_TIE = 0.1  # dB; of two readings this close, the more usual is taken
_SCALES = (1, 255, 1023, 4095, 16383, 65535)
_NO_SCALES = (4, 16)
_SOUND_GAINS = (0.87, 1.15)  # A weak network may be this far off by its own fault.
_WELL_EXPOSED = 0.5  # the intensity of highlights
_FURTHEST_SHIFT = 4
_BORDER = 4  # pixels that are not scored, since they show the network's padding
_MOST_CHANGES = 6


class Sample(NamedTuple):
    """A crop as a denoiser gets it in one space. `truth` has that shape, with NaN where invalid."""

    noisy: Array
    truth: Array
    noise: Array
    sigma: Array | float
    cfa: ColourFilter
    white_balance: Sequence[float] | None
    colour: Colour | None


class Reading(NamedTuple):
    description: Description
    psnr: Array  # of each sample; -inf where the network failed


class Found(NamedTuple):
    """`first` is how the network was given, and `best` is the same unless another is clearly so."""

    first: Reading
    best: Reading
    noisy_psnr: float


def find_reading(network: Network, space: str, samples: Sequence[Sample]) -> Found:
    """It makes the change that gains most, again and again, until none is clearly better."""
    probe = _Probe(network, space, samples)
    first = best = probe.score(network.reading)
    for _ in range(_MOST_CHANGES):
        better = best
        for change in probe.changes(best.description):
            other = probe.score(best.description.changed(**change))
            is_ahead = other.psnr.mean() > better.psnr.mean() + _TIE
            if is_ahead and probe.is_clearly_better(other, best, change):
                better = other
        if better is best:
            break
        best = better
    # An early change may have only made up for a mistake that a later one undid.
    for key in best.description.stated().keys() - first.description.stated().keys():
        keys = {k: v for k, v in best.description.stated().items() if k != key}
        simpler = probe.score(Description(**keys))
        best = simpler if simpler.psnr.mean() > best.psnr.mean() - _TIE else best
    return Found(first, best, float(probe.noisy.mean()))


class _Probe:
    def __init__(self, network: Network, space: str, samples: Sequence[Sample]) -> None:
        self._network, self._space, self._samples = network, space, samples
        self._shape = self._planes(samples[0].noisy).shape
        self._tensors = network.tensors(self._shape)
        self._results: dict[Description, list[Array] | None] = {}
        # Camera RGB and sRGB can only be compared as pictures.
        has_colour = all(sample.colour for sample in samples)
        self._demosaics = has_colour and space == "raw" and self._tensors.demosaics
        self.noisy = self._psnr([self._planes(sample.noisy) for sample in samples])
        self._black = self._psnr([0 * self._planes(sample.noisy) for sample in samples])

    def score(self, description: Description) -> Reading:
        results = self._run(description)
        failed = np.full(len(self._samples), -np.inf)
        return Reading(description, self._psnr(results) if results else failed)

    def is_clearly_better(self, other: Reading, best: Reading, change: dict[str, Any]) -> bool:
        margin = max(_MARGINS.get(key, _USUAL_MARGIN) for key in change)
        least = [best.psnr.mean() + margin]
        # In a frame that is darker than its noise, even a black picture beats the input.
        least.append(self._black.mean() + _USUAL_MARGIN)
        if not change.keys() <= _PLAIN_MISTAKES:
            is_lost = best.psnr.mean() < self._black.mean() + _LEAP
            leap = best.psnr.mean() + _LEAP if is_lost else np.inf
            least.append(min(self.noisy.mean() + _LEAST_DENOISING, leap))
        if other.psnr.mean() < max(least) or np.mean(other.psnr > best.psnr) < _SHARE_OF_CROPS:
            return False
        if "white_balance" not in change:
            return True
        # The gains also make the noise stronger, which alone may suit a network better.
        gains = np.mean([sample.white_balance or [1] for sample in self._samples])
        brighter = self.score(best.description.changed(scale=gains * best.description.scale))
        return bool(other.psnr.mean() > brighter.psnr.mean() + margin / 2)

    def scale(self, now: Description) -> float:
        """The most usual one that is about as good as any.

        A larger scale also amplifies, which helps a network for 0..1 if it learned on brighter or
        noisier frames. So this is asked of well exposed samples, and where a factor that is
        nobody's white helps about as much, the scale stays.
        """
        scales = dict.fromkeys((now.scale, *_SCALES, *_NO_SCALES))
        psnr = {scale: self.score(now.changed(scale=scale)).psnr.mean() for scale in scales}
        found = next(s for s in scales if psnr[s] >= max(psnr.values()) - _MARGINS["scale"])
        is_distinct = psnr[found] > max(psnr[scale] for scale in _NO_SCALES) + _LEAST_DENOISING
        return found if is_distinct else now.scale

    @cached_property
    def _amplified(self) -> "_Probe":
        return _Probe(self._network, self._space, [_amplified(s) for s in self._samples])

    def changes(self, now: Description) -> Iterator[dict[str, Any]]:
        """Those of the output come first, as they are the plainer."""
        for change in itertools.chain(self._output_changes(now), self._input_changes(now)):
            if now.changed(**change) != now:
                yield change

    def _output_changes(self, now: Description) -> Iterator[dict[str, Any]]:
        if self._demosaics:
            yield from ({"returns": kind, "gain": 1} for kind in ("rgb", "srgb"))
        else:
            yield from ({"returns": "noise", "gain": sign} for sign in (1, -1))
        yield from ({"output": number} for number in range(self._tensors.output_count))
        if now.returns != "noise" and (results := self._run(now)):
            if gain := self._gain(results):
                yield {"gain": float(f"{gain * now.gain:.3g}")}
            if now.returns != "srgb" and now.shift == (0, 0) and any(shift := self._shift(now)):
                yield {"shift": shift}

    def _input_changes(self, now: Description) -> Iterator[dict[str, Any]]:
        model = self._tensors.model
        yield {"scale": self._amplified.scale(now)}
        is_open = len(model.others) == 1 and not noise_named(model.others[0].name)
        if is_open or self._tensors.noise_planes:
            yield from ({"noise": kind} for kind in ("sigma", "variance"))
        if self._tensors.each_plane_alone:
            return
        if self._space == "srgb":
            yield {"channels": "BGR"}
        elif all(sample.cfa.is_bayer for sample in self._samples):
            yield from ({"channels": order} for order in _orders(now))
            yield from ({"bayer": layout} for layout in BAYER_LAYOUTS if layout != "native")
            if len({sample.cfa for sample in self._samples}) > 1:
                yield {"bayer": "native"}
            if all(sample.white_balance for sample in self._samples):
                yield {"white_balance": "camera"}

    def _run(self, description: Description) -> list[Array] | None:
        """The results as (channel, y, x)."""
        if description not in self._results:
            network, results = self._network.described(description), []
            try:
                for sample in self._samples:
                    runner = DenoiserRunner(network, sample.cfa, sample.white_balance)
                    runner.refuses_mistakes = False
                    result = runner.run(self._space, sample.noisy, sample.noise, sample.sigma)
                    is_picture = "srgb" in (self._space, description.returns)
                    results.append(np.moveaxis(result, 2, 0) if is_picture else result)
            except DenoiserFault:
                results = []
            self._results[description] = results or None
        return self._results[description]

    def _planes(self, values: Array) -> Array:
        return np.moveaxis(values, 2, 0) if self._space == "srgb" else values

    def _like(self, values: Array, result: Array, sample: Sample) -> Array:
        """The sample's `values` in the form of a result."""
        planes = self._planes(values)
        return planes if planes.shape == result.shape else _rendered(planes, sample)

    def _psnr(self, results: Sequence[Array]) -> Array:
        errors = []
        for result, sample in zip(results, self._samples, strict=True):
            if self._demosaics and len(result) == len(sample.noisy):
                result = _rendered(result, sample)
            squares = _inner(result.clip(0, 1) - self._like(sample.truth, result, sample)) ** 2
            errors.append(np.nanmean(squares, axis=(1, 2), dtype=float))
        return np.array([np.mean(decibels(error + 1e-14)) for error in errors])

    def _gain(self, results: Sequence[Array]) -> float | None:
        """The output's brightness over the truth's, if it is off in a way that no offset explains.

        Local means are compared, so that a blur counts as no loss.
        """
        rows = []
        for result, sample in zip(results, self._samples, strict=True):
            given = (self._like(values, result, sample) for values in (sample.noisy, sample.truth))
            means = ndimage.uniform_filter(
                np.nan_to_num(three := np.stack([result, *given])), 7, axes=(2, 3)
            )
            is_clear = ndimage.minimum_filter(np.isfinite(three).all(0), 7, axes=(1, 2))
            rows.append(_inner(means)[:, _inner(is_clear)].astype(float))
        output, noisy, truth = np.concatenate(rows, axis=1)
        if not (truth.size and truth.std() and noisy.any()):
            return None
        gain = output @ truth / (truth @ truth)
        estimates = gain, output @ noisy / (noisy @ noisy), np.polyfit(truth, output, 1)[0]
        is_off = (
            min(estimates) > _SOUND_GAINS[1]
            or 0 < min(estimates) <= max(estimates) < _SOUND_GAINS[0]
        )
        return float(gain) if is_off else None

    def _shift(self, now: Description) -> tuple[int, int]:
        """Where the output lies against the input, in the network's own directions."""
        steps = range(-_FURTHEST_SHIFT, _FURTHEST_SHIFT + 1)
        errors = dict.fromkeys(itertools.product(steps, steps), 0.0)
        for result, sample in zip(self._run(now) or (), self._samples, strict=True):
            cfa = None if self._space == "srgb" else sample.cfa
            axes = self._network.described(now).mirrored_axes(self._shape, cfa)
            output, given = np.flip(result, axes), np.flip(self._planes(sample.noisy), axes)
            for shift in errors:
                errors[shift] += (
                    _inner(output - np.roll(given, shift, (1, 2))).var(axis=(1, 2)).sum()
                )
        rows, columns = min(errors, key=errors.__getitem__)
        return rows, columns


def _amplified(sample: Sample) -> Sample:
    """To the brightness of a well exposed frame."""
    gain = _WELL_EXPOSED / np.clip(np.nanpercentile(sample.truth, 99), 1e-5, _WELL_EXPOSED)
    return sample._replace(
        noisy=sample.noisy * gain,
        truth=sample.truth * gain,
        noise=sample.noise * [gain, gain**2],
        sigma=sample.sigma * gain,
    )


def _orders(now: Description) -> Iterator[str]:
    """The orders of channels that networks are published with, and the present with its greens
    exchanged."""
    yield from ("RGGB", "RGBG", "BGGR", "BGRG", "GRBG", "GBRG", "GRGB", "GBGR", "RBGG")
    exchanged = {"G1": "G2", "G2": "G1"}
    names = (BAYER_CHANNELS[index] for index in now.order or range(4))
    yield " ".join(exchanged.get(name, name) for name in names)


def _rendered(planes: Array, sample: Sample) -> Array:
    assert sample.colour
    return np.moveaxis(sample.colour.render(planes), 2, 0)


def _inner(planes: Array) -> Array:
    return planes[..., _BORDER:-_BORDER, _BORDER:-_BORDER]
