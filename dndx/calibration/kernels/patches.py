"""The DCT spectra of small patches, and which patches are flat enough to measure noise in.

The transform is orthonormal, so white noise has the same variance in every band, and what is
chosen by one band is measured without bias in another.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dndx.calibration.kernels.level_sets import LevelSets
from dndx.kernels.robust import robust_line
from dndx.kernels.types import Array

# COARSE holds edges and low frequencies, and chooses. MIDDLE and FINE measure. ALL is everything
# but the mean. DOWN and ACROSS give the covariance of neighbouring pixels.
COARSE, MIDDLE, FINE, ALL, DOWN, ACROSS = range(6)

_FEWEST_PATCHES = 4  # in a level set; fewer have no quantile to judge them by
# Noise is first judged by this low quantile of the patches' energies, which texture hardly raises.
_QUANTILE, _NORMAL_QUANTILE = 0.3, -0.524


@dataclass(frozen=True)
class PatchSettings:
    """Which patches count."""

    # Derived, from how often noise alone gets there:
    chance_correlation: float = 0.4  # of two patches' coarse bands: one time in ten
    speck: float = 8  # standard deviations of the fine energy: about once in a million patches
    # Set by hand, on no recorded data:
    speck_in_tails: float = 30  # the same under heavy tails
    most_saturated: float = 0.25  # of a patch's pixels; the fit undoes the clipping of fewer
    moved: float = 5  # standard deviations by which a patch's mean may differ between the frames
    textured: tuple[float, float] = (2, 40)  # the range of moderate texture, over the tolerated


DEFAULT = PatchSettings()


@dataclass(frozen=True)
class PatchSpectra:
    """Of one frame, or of a reference and a noisy frame."""

    mean: Array  # (frame, channel, patch)
    saturated: Array  # (frame, channel, patch): the share of pixels at the upper clip level
    black_clipped: Array  # the same at the lower
    energy: Array  # (frame, band, channel, patch), per coefficient
    shared: Array  # (band, channel, patch): the same for the product of the two frames
    # (frame, direction, frequency, channel, patch): what is constant along rows, and along columns
    stripes: Array
    detail: Array  # (frame, place, channel, patch): `diagonal_detail`
    corner: Array  # (2, patch): its first row and column in the plane

    @classmethod
    def join(cls, parts: "list[PatchSpectra]") -> "PatchSpectra":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(field, axis=-1) for field in fields))

    @property
    def side(self) -> int:
        return int(self.stripes.shape[2]) + 1

    def of_frame(self, frame: int) -> "PatchSpectra":
        """As if that frame had been measured by itself."""
        each = ("mean", "saturated", "black_clipped", "energy", "stripes", "detail")
        own = {name: getattr(self, name)[[frame]] for name in each}
        return replace(self, shared=self.energy[frame], **own)

    def mixed_energy(self, mixture: Array, band: int) -> Array:
        """The energy of a weighted sum of the frames, (channel, patch)."""
        energy = np.tensordot(mixture**2, self.energy[:, band], 1)
        return energy + 2 * mixture.prod() * self.shared[band] if len(mixture) == 2 else energy

    def without_stripes(self, variance: float, *, both: bool) -> "PatchSpectra":
        """Less the energy that row and column noise give the last frame, or `both`.

        It would pass for texture. The bands that measure have none of it.
        """
        frequencies = np.arange(1, self.side)
        share = self.side * band_weights(self.side)[:, frequencies].sum(axis=1)
        energy = self.energy.copy()
        energy[0 if both else -1 :] -= (variance * share)[:, None, None].astype(np.float32)
        return replace(self, energy=energy)


def patch_side(shape: tuple[int, ...]) -> int:
    """Large patches tell texture from noise better; small ones fit between the edges of a small
    frame, or of a colour filter with a long period."""
    return 8 if min(shape[1:]) >= 60 and shape[0] <= 4 else 4


@cache
def band_weights(side: int) -> Array:
    """(band, coefficient)"""
    u, v = np.divmod(np.arange(side * side), side)
    free = ~np.isin(u * side + v, _alternating(side))
    inner = free & (u > 0) & (v > 0)
    fine = inner & (u + v >= side)
    middle = inner & ~fine & (u + v > side // 4 + 1)
    coarse = free & ~(fine | middle) & (u + v > 1)  # a plain gradient is no texture
    bands = [band / band.sum() for band in (coarse, middle, fine, free & (u + v > 0))]
    # Centred, so that white noise gives 0, and scaled so that a small covariance gives itself.
    cosines = (np.cos(np.pi * k / side) for k in (u, v))
    centred = [inner * (cosine - cosine[inner].mean()) for cosine in cosines]
    lags = [cosine / (2 * cosine @ cosine) for cosine in centred]
    return np.array(bands + lags, np.float32)


def band_size(side: int, band: int) -> int:
    return int(np.count_nonzero(band_weights(side)[band]))


def patch_spectra(
    frames: list[Array], clips: list[Array], side: int, corner: tuple[int, int] = (0, 0)
) -> PatchSpectra:
    """`frames` are (channel, y, x) from `corner` on. Patches with a NaN in them are left out."""
    channels, rows, columns = frames[0].shape[0], *(n // side for n in frames[0].shape[1:])
    blocks = np.empty((len(frames), channels, side, side, rows, columns), np.float32)
    for out, frame in zip(blocks, frames, strict=True):
        cut = frame[:, : rows * side, : columns * side]
        out[...] = cut.reshape(channels, rows, side, columns, side).transpose(0, 2, 4, 1, 3)
    pixels = blocks.reshape(len(frames), channels, side * side, rows * columns)
    low, high = np.moveaxis(np.array(clips, np.float32), -1, 0)[..., None, None]
    clipped = [
        beyond.sum(axis=2, dtype=np.uint8) / np.float32(side * side)
        for beyond in (pixels >= high, pixels <= low)
    ]
    with np.errstate(invalid="ignore"):
        spectrum = _transform(side) @ pixels
        energy = band_weights(side) @ (spectrum * spectrum)
        shared = band_weights(side) @ (spectrum[0] * spectrum[-1])
        detail = diagonal_detail(blocks.transpose(0, 1, 4, 5, 2, 3))
    whole = np.isfinite(energy[:, :, ALL]).all(axis=(0, 1))
    fields = (
        spectrum[:, :, 0] / side,
        *clipped,
        energy.swapaxes(1, 2),
        shared.swapaxes(0, 1),
        np.moveaxis(spectrum[:, :, np.outer([side, 1], np.arange(1, side))], 1, 3),
        detail.reshape(len(frames), channels, rows * columns, side * side // 4)
        .swapaxes(1, 3)
        .swapaxes(2, 3),
        np.array(corner)[:, None] + side * np.indices((rows, columns)).reshape(2, -1),
    )
    return PatchSpectra(*(np.compress(whole, field, axis=-1) for field in fields))


def diagonal_detail(planes: Array) -> Array:
    """Haar's, of (..., y, x). It has the variance of white noise, and is blind to stripes."""
    even = planes[..., : planes.shape[-2] // 2 * 2, : planes.shape[-1] // 2 * 2]
    down = even[..., ::2, :] - even[..., 1::2, :]
    return np.asarray((down[..., ::2] - down[..., 1::2]) / 2)


def _alternating(side: int) -> list[int]:
    """The coefficients that hold what alternates by column, by row and by both. No band has them:
    sensors with several amplifiers, monochrome ones above all, have such a fixed pattern."""
    return [side - 1, side * (side - 1), side * side - 1]


@cache
def _transform(side: int) -> Array:
    """The DCT, turned just enough for three coefficients to hold all that alternates."""
    basis = np.cos(np.pi * np.outer(np.arange(side), np.arange(side) + 0.5) / side)
    rows, first = np.kron(basis, basis), _alternating(side)
    basis[-1] = (-1) ** np.arange(side)
    rows[first] = np.kron(basis, basis)[first]
    u, v = np.divmod(np.arange(side * side), side)
    order = first + [k for k in np.argsort(u + v, kind="stable") if k not in first]
    q, r = np.linalg.qr(rows[order].T)
    rows[order] = (q * np.sign(np.diag(r))).T
    return rows.astype(np.float32)


@dataclass(frozen=True)
class PatchWeights:
    """The frames' patches in level sets. Arrays are (frame, channel, patch)."""

    sets: LevelSets
    usable: Array  # (channel, patch): shows noise, and is hardly saturated
    still: Array  # (channel, patch): usable, and with means that agree between the frames
    gain: float  # the last frame is about gain·first + offset
    offset: float  # NaN where the scene has too little contrast to tell
    rough: Array  # variance of the noise, to within some tens of per cent
    texture: Array  # energy of the coarse band beyond the noise, in units of `rough`
    weight: Array  # near 1 on the flattest patches, and 0 on those that are of no use
    textured: Array  # true on still patches of moderate texture, which show how texture behaves

    def black_clipped(self, patches: PatchSpectra) -> Array:
        """The share of such pixels in each patch's level set, in the frame that has more.

        A patch's own share would choose it by its noise.
        """
        shares = [self.sets.mean(each, self.usable) for each in patches.black_clipped]
        return np.asarray(np.max(shares, axis=0)[self.sets.index])


def patch_weights(
    patches: PatchSpectra,
    groups: Array,
    *,
    has_tails: bool = False,
    settings: PatchSettings = DEFAULT,
) -> PatchWeights | None:
    """None if no patch shows noise: the frames are saturated, constant or too small.

    If the noise of a pair `has_tails`, one outlying pixel raises all bands. Only what the frames
    share then counts as texture, or the noise would be measured without its tails.
    """
    fine = patches.energy[:, FINE]
    # A reference may be free of noise, as a simulation's latent image is.
    is_noisy = fine > (1e-6 * patches.mean) ** 2
    usable = (patches.saturated <= settings.most_saturated).all(axis=0) & is_noisy[-1]
    if usable.sum() < _FEWEST_PATCHES:
        return None
    sets = LevelSets(patches.mean[0], groups, float(np.quantile(fine[0][usable], 0.05)) ** 0.5)
    usable &= (sets.sum(usable) >= _FEWEST_PATCHES)[sets.index]
    if not usable.any():
        return None
    rough = np.stack([rough_variance(sets, energy, usable, patches.side) for energy in fine])
    rough = np.maximum(rough, np.float32(1e-6) * rough[-1])
    gain, offset, still = _relate(patches, rough, usable, settings.moved)
    texture = np.stack(
        [_excess(e, usable, patches.side) for e in patches.energy[:, COARSE] / rough]
    )
    if len(texture) == 2:
        # The cleaner frame sees texture that the noise of the other hides.
        ratio = gain**2 * rough[0] / rough[1]
        seen_by_other = np.stack([texture[1], texture[0] * ratio])
        texture = np.maximum(texture, seen_by_other)
        if has_tails:
            energies = np.maximum(patches.energy[:, COARSE], 0).prod(axis=0, dtype=float)
            correlation = patches.shared[COARSE] / np.sqrt(energies + 1e-60)
            is_shared = np.clip(correlation / settings.chance_correlation - 1, 0, 1)
            texture *= np.where(still, is_shared, 1)
            texture[1] = np.maximum(texture[1], seen_by_other[1] * (ratio < 0.5))
    tolerated = np.array([max(np.quantile(t[usable], 0.15), 0.5) for t in texture], np.float32)
    relative = texture / tolerated[:, None, None]
    deviations = settings.speck_in_tails if has_tails else settings.speck
    plausible = fine < rough * (1 + deviations * (2 / band_size(patches.side, FINE)) ** 0.5)
    weight = (usable & is_noisy & plausible) / (1 + np.minimum(relative, 1e6) ** 2)
    least, most = settings.textured
    textured = usable & still & (relative > least) & (relative < most)
    return PatchWeights(
        sets, usable, usable & still, gain, offset, rough, texture, weight, textured
    )


def rough_variance(sets: LevelSets, energy: Array, usable: Array, side: int) -> Array:
    """The noise in each patch's level set, from the `energy` of the fine band."""
    # Wilson and Hilferty's quantile of χ² over its degrees of freedom.
    spread = 2 / (9 * band_size(side, FINE))
    expected = (1 - spread + _NORMAL_QUANTILE * spread**0.5) ** 3
    variance = sets.quantile(energy, usable, _QUANTILE) / expected
    return np.asarray(np.where(np.isfinite(variance), variance, 1)[sets.index], np.float32)


def _excess(ratio: Array, usable: Array, side: int) -> Array:
    """How far the coarse band exceeds what noise explains, in this channel or in all together."""
    deviation = (2 / band_size(side, COARSE)) ** 0.5
    count = np.maximum(usable.sum(axis=0), 1).astype(np.float32)
    together = (ratio * usable).sum(axis=0) / count - 1.5 * deviation / np.sqrt(count)
    excess: Array = np.maximum(np.maximum(ratio - 3 * deviation, together) - 1, 0)
    return excess


def _relate(
    patches: PatchSpectra, rough: Array, usable: Array, moved: float
) -> tuple[float, float, Array]:
    """Gain and offset between the frames, and the patches whose means agree with them."""
    if len(patches.mean) == 1:
        return 1.0, np.nan, usable
    spread = np.hypot(np.sqrt(rough[1]) / patches.side, 0.02 * patches.mean[1])
    step = int(usable.sum()) // 3000 + 1
    x, y, scale = (v[usable][::step].astype(float) for v in (*patches.mean, spread))
    darkest, brightest = np.quantile(x, [0.02, 0.98])
    if brightest < np.sqrt(np.median(rough[0][usable])):
        return 1.0, np.nan, usable
    is_flat = bool(darkest > brightest / 3)
    gain, offset = robust_line(x, y, scale, through_zero=is_flat)
    still = np.abs(patches.mean[1] - gain * patches.mean[0] - offset) < moved * spread
    return max(gain, 1e-6), np.nan if is_flat else offset, still
