"""PSNR and SSIM of a denoiser's result on a crop or a whole frame, in raw and in sRGB."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import ndimage

from dndx.evaluation.conventions import DND, Convention
from dndx.evaluation.correction import Correction, corrected_psnr
from dndx.evaluation.crops import on_sensor
from dndx.evaluation.protocol import TILE
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.kernels.metrics import RADIUS, decibels, known_sums, mean_of_sums, squared_error, ssim_map
from dndx.kernels.srgb import Colour, plane_reach, reach
from dndx.kernels.tiling import add_up, overlapping_tiles
from dndx.kernels.types import Array
from dndx.records.scoring import Crop, Score

METRICS = ("psnr", "ssim", "psnr_corrected")

_LEAST_ERROR = 2.0**-48  # the square of float32's resolution near 1
_MEASURED = ("sigma", "sigma_srgb", "truth_error", "truth_error_srgb")


class CropPixels:
    """A crop's noisy planes and truth (channel, y, x), clipped to [0, 1].

    An estimate is what a denoiser made of `input(space)`: such planes, or for the space "srgb" a
    picture (y, x, 3). It is scored through sums, so that the tiles of a whole frame add up.
    """

    def __init__(
        self,
        noisy: Array,
        truth: Array,
        valid: Array,
        colour: Colour | None,
        render_noisy: Callable[[], Array],
        noises: tuple[Array, Array],
        convention: Convention = DND,
        cfa: ColourFilter | None = None,
    ) -> None:
        """`render_noisy` gives the crop as it is in the rendering of the whole noisy frame.

        `noises` are β (channel, 2) of the noisy frame, and of the noise left in the truth. `cfa`
        is for a convention that scores the mosaic.
        """
        self._noises, self._cfa = noises, cfa
        self.noisy, self.truth = (np.nan_to_num(p).clip(0, 1) for p in (noisy, truth))
        self.valid = valid & ~np.isnan(noisy + truth)
        self.colour, self._render_noisy, self._convention = colour, render_noisy, convention
        # No bound method: in the correction it would form a cycle, which keeps the pixels alive.
        self._srgb = partial(_rendered, colour)
        keeps_dark = convention.keep_below_black
        self._raw_input = np.minimum(np.nan_to_num(noisy), 1) if keeps_dark else self.noisy

    def input(self, space: str) -> Array:
        return self._render_noisy() if space == "srgb" else self._raw_input

    def sigma(self, space: str) -> Array:
        """The deviation of input minus truth: by channel, or for "srgb" one number."""
        if space != "srgb":
            return np.array([_deviation(plane) for plane in self._raw_input - self._masked_truth])
        return np.array(_deviation(self._srgb(self.noisy) - self._truth_srgb))

    def measure(self, box: Box) -> Crop:
        sigma_srgb, error_srgb = np.nan, np.full(3, np.nan)
        if self.colour:
            sigma_srgb, error_srgb = float(self.sigma("srgb")), self._correction.variance("srgb")
        return Crop(
            box=box,
            sigma=self.sigma("raw"),
            sigma_srgb=sigma_srgb,
            truth_error=self._correction.variance("raw"),
            truth_error_srgb=error_srgb,
        )

    def score(self, space: str, estimate: Array) -> tuple[Score, Score]:
        """Evaluated on raw, and on sRGB."""
        gain = self._gain(space, estimate)
        return _scores_of(self.error_sums(space, estimate, gain), self._convention)

    def compared(self, space: str, estimate: Array) -> dict[str, tuple[Array, Array, Array]]:
        """Estimate, truth and valid pixels as they are scored, each (channel, y, x), by space."""
        estimate = (estimate.clip(0, 1) * np.float32(self._gain(space, estimate))).clip(0, 1)
        arrays = {} if space == "srgb" else {"raw": (estimate, self.truth, self.valid)}
        if self.colour:
            picture = np.moveaxis(estimate, 2, 0) if space == "srgb" else self._srgb(estimate)
            arrays["srgb"] = picture, self._srgb(self.truth), ~np.isnan(self._truth_srgb)
        return arrays

    def _gain(self, space: str, estimate: Array) -> float:
        fits = self._convention.fits_brightness
        return _brightness_gain(self.brightness_sums(space, estimate)) if fits else 1.0

    def brightness_sums(self, space: str, estimate: Array) -> Array:
        """Σ p·g and Σ p², of the clipped estimate p, where the truth g is valid and below 1."""
        truth = np.moveaxis(self._truth_srgb, 0, 2) if space == "srgb" else self._masked_truth
        counted = truth < 1
        p = estimate.clip(0, 1)[counted].astype(float)
        return np.array([np.sum(p * truth[counted]), np.sum(p * p)])

    def error_sums(
        self, space: str, estimate: Array, gain: float, core: Box | None = None
    ) -> dict[str, Array]:
        """`known_sums` of the squared error, of SSIM and of the former's correction, by space.

        Only `core` counts, which is in plane pixels from this crop's corner.
        """
        estimate = (estimate.clip(0, 1) * np.float32(gain)).clip(0, 1)
        sums = {}
        if space != "srgb":
            sums["raw"] = self._sums("raw", estimate, self._masked_truth, core)
        if self.colour:
            picture = np.moveaxis(estimate, 2, 0) if space == "srgb" else self._srgb(estimate)
            core = core and on_sensor(core, self.colour.cfa.period)
            sums["srgb"] = self._sums("srgb", picture, self._truth_srgb, core)
        return sums

    def _sums(self, space: str, estimate: Array, truth: Array, core: Box | None) -> Array:
        whole, squares = Box.whole(truth.shape), squared_error(estimate, truth)
        corrections = np.where(np.isnan(squares), np.nan, self._correction.of(space, estimate))
        maps = squares, self._similarity(space, estimate, truth), corrections
        return np.stack([known_sums(values[(core or whole).within(whole)]) for values in maps])

    def _similarity(self, space: str, estimate: Array, truth: Array) -> Array:
        uniform = self._convention.has_uniform_ssim
        if space == "raw" and self._convention.scores_mosaic:
            assert self._cfa
            mosaics = self._cfa.merge(estimate), self._cfa.merge(truth)
            return self._cfa.split(ssim_map(*mosaics, uniform=uniform))
        return ssim_map(estimate, truth, uniform=uniform)

    @cached_property
    def _correction(self) -> Correction:
        return Correction(self.truth, self.noisy, self.valid, *self._noises, self._srgb)

    @cached_property
    def _masked_truth(self) -> Array:
        return np.where(self.valid, self.truth, np.float32(np.nan))

    @cached_property
    def _truth_srgb(self) -> Array:
        """NaN wherever demosaicing draws on an invalid pixel, or on one beyond the crop."""
        assert self.colour
        cfa = self.colour.cfa
        valid = ndimage.minimum_filter(cfa.merge(self.valid), 2 * reach(cfa) + 1, mode="constant")
        return np.where(valid, self._srgb(self.truth), np.float32(np.nan))


def _rendered(colour: Colour | None, planes: Array) -> Array:
    assert colour
    return np.moveaxis(colour.render(planes), 2, 0)


def _brightness_gain(sums: Array) -> float:
    """ELD's factor for a result, from `CropPixels.brightness_sums`."""
    return float(sums[0] / sums[1]) if sums[1] > 0 else 1.0


def _scores_of(sums: dict[str, Array], convention: Convention) -> tuple[Score, Score]:
    """Evaluated on raw and on sRGB, from `CropPixels.error_sums`."""

    def score(evaluated_on: str) -> Score:
        if evaluated_on not in sums:
            return Score()
        squares, similarities, corrections = sums[evaluated_on]
        if convention.pools_channels:
            squares = squares.sum(axis=1, keepdims=True)
            corrections = corrections.sum(axis=1, keepdims=True)
        if convention.scores_mosaic:
            similarities = similarities.sum(axis=1, keepdims=True)
        error = np.maximum(mean_of_sums(squares), _LEAST_ERROR)
        return Score(
            float(np.mean(decibels(error))),
            float(np.mean(mean_of_sums(similarities))),
            corrected_psnr(error, mean_of_sums(corrections)),
        )

    return score("raw"), score("srgb")


def _deviation(values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(known.std(dtype=float)) if known.size else np.nan


class FramePixels:
    """A whole frame, which passes through memory tile by tile.

    `read` gives the `CropPixels` of a box in sensor pixels.
    """

    def __init__(
        self,
        read: Callable[[Box], CropPixels],
        shape: tuple[int, ...],
        cfa: ColourFilter,
        convention: Convention,
    ) -> None:
        self._read, self._shape, self._cfa, self._convention = read, shape, cfa, convention
        self._whole = Box.whole(shape)

    def measure(self) -> Crop | None:
        """The means of the tiles' variances, by their valid pixels; None if there are none."""
        crops, weights = [], []
        for _, box, pixels in self._tiles(halo=0):
            if count := np.count_nonzero(pixels.valid):
                crops.append(pixels.measure(self._on_sensor(box)))
                weights.append(count)
        if not crops:
            return None
        means: dict[str, Any] = {}
        for name in _MEASURED:
            power = 2 if name.startswith("sigma") else 1
            variances = np.ma.masked_invalid([getattr(crop, name) ** power for crop in crops])
            means[name] = np.ma.filled(np.ma.average(variances, 0, weights), np.nan) ** (1 / power)
        return Crop(box=self._on_sensor(self._whole), **means)

    @contextmanager
    def denoised(
        self, space: str, form: str, frame: Crop, run: Callable[[Array, Array], Array], margin: int
    ) -> Iterator[Callable[[Box], Array]]:
        """What reads the estimate in a box of plane pixels. `form` is the space of the estimate.

        `run(input, sigma)` denoises a tile. Its results wait in a temporary file, as a frame's
        sRGB picture alone would fill a small worker.
        """
        is_picture, shares = form == "srgb", dict[Box, Callable[[], Array]]()

        def part(box: Box) -> Array:
            box = self._on_sensor(box) if is_picture else box
            near = (
                (kept, load()) for kept, load in shares.items() if not kept.overlap(box).is_empty
            )
            if is_picture:
                return np.moveaxis(add_up(box, (3,), near), 0, 2)
            return add_up(box, self._shape[:1], near)

        with tempfile.TemporaryFile() as file:
            for tile in overlapping_tiles(self._shape, (TILE, TILE), margin):
                pixels = self._read(self._on_sensor(tile.read))
                sigma = pixels.sigma(space)
                usual = frame.sigma_srgb if space == "srgb" else frame.sigma
                result = run(pixels.input(space), np.where(sigma > 0, sigma, usual))
                if is_picture:
                    tile, result = tile.enlarged(*self._cfa.period), np.moveaxis(result, 2, 0)
                share = np.ascontiguousarray(tile.weighted(result), np.float32)
                shares[tile.kept] = partial(np.memmap, file, "f4", "r", file.tell(), share.shape)
                file.write(share.data)
            file.flush()
            del pixels, result, share
            yield part

    def score(self, space: str, part: Callable[[Box], Array]) -> tuple[Score, Score]:
        """Of what `denoised` gives."""
        gain, sums = 1.0, dict[str, Array]()
        if self._convention.fits_brightness:
            each = [pixels.brightness_sums(space, part(box)) for _, box, pixels in self._tiles(0)]
            gain = _brightness_gain(np.sum(each, axis=0))
        for core, box, pixels in self._tiles(halo=RADIUS + plane_reach(self._cfa)):
            inner = core.moved(-box.top, -box.left)
            for evaluated_on, found in pixels.error_sums(space, part(box), gain, inner).items():
                sums[evaluated_on] = sums.get(evaluated_on, 0) + found
        return _scores_of(sums, self._convention)

    def _tiles(self, halo: int) -> Iterator[tuple[Box, Box, CropPixels]]:
        """Each tile, the same with its halo, and the pixels of the latter."""
        for row in self._whole.tiles(TILE, TILE):
            for core in row:
                box = core.grown(halo).overlap(self._whole)
                yield core, box, self._read(self._on_sensor(box))

    def _on_sensor(self, box: Box) -> Box:
        return on_sensor(box, self._cfa.period)
