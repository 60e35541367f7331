"""Pixels of which a reference tells nothing: defects are repaired, and the rest roughly filled.

A defect stands alone. Real detail passes the lens, which spreads it to the adjacent sites, and
shows in the noisy frame as well. So may a hot pixel, but at its own site and with no spread.
"""

from dataclasses import dataclass

import numpy as np

from dndx.kernels import spikes
from dndx.kernels.cfa import plane_positions, sensor_positions
from dndx.kernels.compile import compiled, subroutine
from dndx.kernels.flags import CLIPPED, DEFECT, OUTSIDE, USER
from dndx.kernels.geometry import AROUND, Box
from dndx.kernels.motion import Motion
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.truth.kernels.resampling.kriging import RADIUS, TAPS, Kriging

_PIT, _PEAK, _DEAD, _DARK = -1, 1, 2, 4
_UNSEEN = CLIPPED | OUTSIDE
_SPREAD_NOISE = 1.2  # deviations of a pixel: two of those of the spread
_FEWEST_HOT = 3
_RIVAL = 0.8  # of an adjacent site's error, which one hot pixel raises nearly as far as its own
_GARROTE = 2.5  # standard deviations beyond which a rough value follows the noisy frame


@dataclass(frozen=True)
class BadPixelSettings:
    """For the hot, stuck and dead pixels of a reference."""

    # Tuned on tests/truth/test_accuracy.py, to tell defects from fine detail:
    spread: float = 0.22  # a peak is real if the adjacent sites rise by this share of its height
    # Tuned on tests/truth/test_hot_pixels.py, to tell them from stars behind a sharp lens:
    least_spread: float = 0.1  # the same, for a peak that the noisy frame has at the same site,
    hot_share: float = 2.5  # and stands out by so many times its neighbours' range
    many_hot: float = 3e-5  # the share of such pixels from which hidden ones are sought. They miss
    hidden_deviations: float = 4.5  # their prediction by so many standard deviations,
    hidden_texture: float = 4.0  # and by so many times the mean miss around them
    # Set by hand, on no recorded data:
    noisy_response: float = 0.2  # or if the noisy frame does by this share,
    visible: float = 6  # and by a square of this many times its variance
    stands_out: float = 5.0  # standard deviations beyond all neighbours but one,
    range_share: float = 0.25  # and this much of the neighbours' range, which texture can add
    black: float = 3.0  # a dead pixel is within this many read noises of black,
    dead_share: float = 0.1  # and has less than this share of its neighbours' level


DEFAULT = BadPixelSettings()


def find_defects(
    reference: Array,
    source: Box,
    noisy: Array,
    box: Box,
    *,
    kriging: Kriging,
    motion: Motion,
    gain: Array,
    reference_noise: Array,
    noise: Array,
    settings: BadPixelSettings = DEFAULT,
) -> Array:
    """(defect, 3): channel, y and x in `reference`, which covers `source`; `noisy` covers `box`.

    A lone NaN is a defect that is already known.
    """
    layout = kriging.layout
    found, sign = _suspects(reference, reference_noise, settings)
    adjacent = spikes.adjacent_pixels(layout.cfa)
    height, spread = sign * _peaks(reference, found, adjacent)
    value = reference[*found.T]
    level = value - sign * height
    deviation = np.sqrt(noise_variance(level, *reference_noise[found[:, 0]].T))
    is_alone = ~(spread > settings.spread * height)
    is_sharp = spread < settings.least_spread * height + _SPREAD_NOISE * deviation
    # Nearly all are detail that the lens has spread, and need no further look.
    left = np.flatnonzero(is_alone | is_sharp | (sign == _DEAD))
    found, sign, height, value, level, deviation, is_alone, is_sharp = (
        each[left] for each in (found, sign, height, value, level, deviation, is_alone, is_sharp)
    )
    channel, period = found[:, 0], np.array(layout.cfa.period)
    sites = sensor_positions(found, layout.cfa)
    on_sensor, corner = sites + source[:2] * period, box[:2] * period
    there = np.rint(on_sensor + motion.at(*on_sensor.T)).astype(np.int64) - corner
    expected = settings.noisy_response * gain[channel] * height
    is_seen = _prominence(noisy, there, layout.channel_at, settings.visible * noise) > expected
    in_noisy = found + np.array([0, source.top - box.top, source.left - box.left])
    at_same_site = _peaks(noisy, in_noisy, adjacent)[0]
    around = _sorted_around(reference, found)
    is_hot = (sign == _PEAK) & (at_same_site > expected) & is_sharp
    is_hot &= height > settings.hot_share * (around[:, -2] - around[:, 0])
    # Only the noisy frame can vouch for a hot pixel beside another.
    least = settings.stands_out * deviation + settings.range_share * np.ptp(around, axis=1)
    is_peak = is_alone & ~is_seen & (value - around[:, -1] > least)
    is_defect = np.where(sign == _PEAK, is_peak | is_hot, is_alone | (sign == _DEAD))
    # One photon more, or each photon in the shadows would count.
    variance = noise_variance(gain[channel] * level + noise[channel, 0], *noise[channel].T)
    is_surely_hot = is_hot & (at_same_site > settings.stands_out * np.sqrt(variance))
    if is_surely_hot.sum() < _FEWEST_HOT + settings.many_hot * reference.size:
        return np.asarray(found[is_defect])
    # On such a sensor more of them hide in edges and texture, and no residual will show them.
    repaired = reference.copy()
    repair(repaired, found[is_defect], kriging)
    hidden = _unpredicted(repaired, kriging, reference_noise, settings)
    return np.unique(np.vstack([found[is_defect], hidden]), axis=0)


def _unpredicted(planes: Array, kriging: Kriging, beta: Array, settings: BadPixelSettings) -> Array:
    """(pixel, 3): those far brighter than the sites of all colours around them predict."""
    layout, kernels = kriging.layout, kriging.leave_one_out
    errors = _prediction_errors(planes, kernels, layout.tap_channels, layout.tap_steps)
    # The prediction has the noise of its taps, taken to be like the pixel's own.
    limits = settings.hidden_deviations**2 * (1 + np.square(kernels).sum(axis=1, keepdims=True))
    beta1, beta2 = (limits * beta).astype(np.float32).T[..., None, None]
    is_large = errors * np.abs(errors) > noise_variance(planes - errors, beta1, beta2)
    sites = sensor_positions(np.argwhere(is_large), layout.cfa)
    stands_out = _stand_out(layout.cfa.merge(errors), sites, float(settings.hidden_texture))
    return plane_positions(sites[stands_out], layout.cfa)


@compiled
def _stand_out(errors: Array, sites: Array, times: float) -> Array:
    """Whether each site has about the largest error of those next to it, and so many `times` the
    mean of those further out. Errors are 0 along the border, so no site lies there."""
    out = np.empty(len(sites), np.bool_)
    for n in range(len(sites)):
        y, x, near, far = sites[n, 0], sites[n, 1], 0.0, 0.0
        for i in range(-RADIUS, RADIUS + 1):
            for j in range(-RADIUS, RADIUS + 1):
                size = abs(errors[y + i, x + j])
                if max(abs(i), abs(j)) > 1:
                    far += 0.0 if np.isnan(size) else size
                elif size > near:
                    near = size
        texture = far / (len(TAPS) - len(AROUND) - 1)
        out[n] = errors[y, x] >= _RIVAL * near and errors[y, x] > times * texture
    return out


@compiled
def _prediction_errors(planes: Array, kernels: Array, channels: Array, steps: Array) -> Array:
    """Each pixel less its taps, which lie `steps` away in the planes of `channels`."""
    reach, (_, height, width) = np.abs(steps).max(), planes.shape
    errors = np.zeros(planes.shape, np.float32)
    for c in range(len(planes)):
        for y in range(reach, height - reach):
            row, own = errors[c, y, reach : width - reach], planes[c, y, reach:]
            for x in range(len(row)):
                row[x] = own[x]
            for k in range(kernels.shape[1]):
                taps = planes[channels[c, k], y + steps[c, k, 0], reach + steps[c, k, 1] :]
                for x in range(len(row)):
                    row[x] -= kernels[c, k] * taps[x]
    return errors


def repair(planes: Array, defects: Array, kriging: Kriging) -> None:
    """Predict each defect from the sites of all colours around it, in place."""
    if not len(defects):
        return
    layout, where = kriging.layout, tuple(defects.T)
    # A first value, so that defects near each other do not spoil each other's prediction.
    (c, y, x), around = defects.T[:, :, None], _sorted_around(planes, defects)
    known = np.count_nonzero(~np.isnan(around), axis=1, keepdims=True)
    middle = np.take_along_axis(around, np.hstack([(known - 1) // 2, known // 2]), axis=1)
    planes[where] = first = middle.mean(axis=1)  # `nanmedian`, at a tenth of its cost
    rows, columns = (
        (at + layout.tap_steps[c[:, 0], :, i]).clip(0, planes.shape[1 + i] - 1)
        for i, at in enumerate((y, x))
    )
    _, height, width = planes.shape
    values = planes.take((layout.tap_channels[c[:, 0]] * height + rows) * width + columns)
    predicted = (values * kriging.leave_one_out[c.ravel()]).sum(axis=1)
    planes[where] = np.where(np.isnan(predicted), first, predicted)


def _suspects(planes: Array, noise: Array, settings: BadPixelSettings) -> tuple[Array, Array]:
    """Rows of channel, y and x, and for each `_PEAK`, `_PIT` or `_DEAD`."""
    limits = (settings.stands_out**2 * noise + (0, 1e-10)).astype(np.float32)
    blacks = (settings.black * np.sqrt(noise[:, 1])).astype(np.float32)
    shares = settings.range_share, settings.hot_share, settings.dead_share
    of_range, hot, dead = np.array(shares, np.float32)
    marks = np.zeros(planes.shape, np.int8)
    for plane, (beta1, beta2), black, own in zip(planes, limits, blacks, marks, strict=True):
        _mark_suspects(plane, beta1, beta2, black, of_range, hot, dead, own)
    at = np.flatnonzero(marks != 0)
    found, sign = np.column_stack(np.unravel_index(at, planes.shape)), marks.take(at)
    dark = np.flatnonzero(sign > _PEAK)
    is_dead = _is_dead(planes, found[dark], limits, settings.dead_share)
    sign[dark] = np.where(is_dead, _DEAD, sign[dark] - _DARK)
    return found[sign != 0], sign[sign != 0].astype(np.float32)


def _is_dead(planes: Array, pixels: Array, limits: Array, share: float) -> Array:
    """Black or NaN among neighbours that are not. No texture does that, since lenses flare."""
    # The third darkest neighbour judges, as two others may be dead too.
    value, third = planes[*pixels.T], _sorted_around(planes, pixels)[:, 2]
    gap = third - value
    stands_out = gap * np.abs(gap) > 2 * noise_variance(third, *limits[pixels[:, 0]].T)
    return np.asarray((stands_out & (value < share * np.maximum(third, 0))) | np.isnan(value))


def _sorted_around(planes: Array, pixels: Array) -> Array:
    """(pixel, 8): the neighbours in its plane. NaN comes last."""
    _, height, width = planes.shape
    return np.sort(
        planes.take((pixels @ (height * width, width, 1))[:, None] + AROUND @ (width, 1))
    )


@compiled
def _mark_suspects(
    plane: Array,
    beta1: float,
    beta2: float,
    black: float,
    range_share: float,
    hot_share: float,
    dead_share: float,
    marks: Array,
) -> None:
    """`_PEAK` or `_PIT`, plus `_DARK` for a pixel that may be dead."""
    zero, one, least_gap = np.float32(0), np.float32(1), np.sqrt(beta2)
    for y in range(1, len(plane) - 1):
        above, row, below = plane[y - 1], plane[y], plane[y + 1]
        for x in range(len(row) - 2):
            p, q, r, s, own = above[x], above[x + 1], above[x + 2], row[x], row[x + 1]
            t, u, v, w = row[x + 2], below[x], below[x + 1], below[x + 2]
            known, dim, bright = zero, zero, max(own / dead_share, own + least_gap)
            for each in (p, q, r, s, t, u, v, w):
                known += zero if np.isnan(each) else one
                dim += one if each <= bright else zero
            # The second highest, as hot pixels can be neighbours.
            high = spikes.second_highest(p, q, r, s, t, u, v, w)
            low = min(p, q, r, s, t, u, v, w)
            beyond = max(own - high, low - own) - range_share * (high - low)
            is_peak = (beyond * abs(beyond) > noise_variance(high, beta1, beta2)) & (known == 8)
            # Beside a brighter pixel only a hot one counts, which stands out further.
            is_extreme = (own > max(p, q, r, s, t, u, v, w)) | (own < low)
            is_peak &= is_extreme | (own - low > hot_share * (high - low))
            is_dark = ((own <= black) & (dim < 3)) | np.isnan(own)
            mark = (_PEAK if own > high else _PIT) if is_peak else 0
            marks[y, x + 1] = mark + (_DARK if is_dark & (known > 4) else 0)


@compiled
def _peaks(planes: Array, pixels: Array, adjacent: Array) -> Array:
    """(2, pixel): the `rise` and the `spread` of each."""
    out = np.empty((2, len(pixels)), np.float32)
    for n in range(len(pixels)):
        c, y, x = pixels[n, 0], pixels[n, 1], pixels[n, 2]
        out[0, n] = spikes.rise(planes, c, y, x)
        out[1, n] = spikes.spread(planes, adjacent, c, y, x)
    return out


@compiled
def _prominence(planes: Array, sites: Array, channel_at: Array, floor: Array) -> Array:
    """How far the most prominent site at or next to each of `sites` stands out of its plane.

    What stays within the variance floor[0] * level + floor[1] counts as 0.
    """
    py, px = channel_at.shape
    out = np.empty(len(sites), np.float32)
    for n in range(len(sites)):
        out[n] = 0
        for k in range(9):
            row, column = sites[n, 0] + k // 3 - 1, sites[n, 1] + k % 3 - 1
            c, y, x = channel_at[row % py, column % px], row // py, column // px
            if not (0 < y < planes.shape[1] - 1 and 0 < x < planes.shape[2] - 1):
                continue
            high = np.float32(-np.inf)
            for i in range(9):
                if i != 4:
                    high = max(high, planes[c, y + i // 3 - 1, x + i % 3 - 1])
            rise = planes[c, y, x] - high
            if rise > out[n] and rise * rise > noise_variance(high, floor[c, 0], floor[c, 1]):
                out[n] = rise
    return out


@compiled
def fill_invalid(mean: Array, noisy: Array, flags: Array, beta: Array, ceiling: float) -> None:
    """Flag what either frame lacks, and pull such pixels to the noisy frame where it disagrees.

    At the `ceiling` the noisy frame would clip even without noise.
    """
    height, width = mean.shape
    top = np.float32(ceiling)
    # New values wait for a row, so that each pixel sees its neighbours as they were.
    waiting, columns = np.empty((2, width), np.float32), np.empty((2, width), np.int64)
    counts, is_special = np.zeros(2, np.int64), np.empty(width, np.bool_)
    for y in range(height + 1):
        now, last, special = y % 2, (y + 1) % 2, False
        counts[now] = 0
        if y < height:
            for x in range(width):
                is_odd = (not mean[y, x] < top) | np.isnan(noisy[y, x])
                is_special[x] = is_odd | (flags[y, x] & np.uint8(_UNSEEN) != 0)
                special |= is_special[x]
        if special:
            for x in range(width):
                if not is_special[x]:
                    continue
                is_explained = flags[y, x] & (USER | DEFECT)
                if np.isnan(mean[y, x]) or (np.isnan(noisy[y, x]) and not is_explained):
                    flags[y, x] |= OUTSIDE
                if flags[y, x] & _UNSEEN:
                    is_missing, total, count = np.isnan(mean[y, x]), 0.0, 0
                    for i in range(max(y - 1, 0), min(y + 2, height)):
                        for j in range(max(x - 1, 0), min(x + 2, width)):
                            gap = noisy[i, j] - (0 if is_missing else mean[i, j])
                            if (is_missing or flags[i, j] & _UNSEEN) and not np.isnan(gap):
                                total, count = total + gap, count + 1
                    own = mean[y, x], noisy[y, x], beta[0], beta[1]
                    columns[now, counts[now]] = x
                    waiting[now, counts[now]] = _rough_value(*own, total / max(count, 1), count)
                    counts[now] += 1
                if mean[y, x] >= top:
                    flags[y, x] |= CLIPPED
        for k in range(counts[last]):
            mean[y - 1, columns[last, k]] = waiting[last, k]


@subroutine
def _rough_value(
    mean: float, noisy: float, beta1: float, beta2: float, gap: float, count: int
) -> float:
    """`gap` is the noisy frame less the `mean`, if there is one, over `count` pixels around."""
    value = gap if np.isnan(mean) else mean
    variance = _GARROTE**2 * noise_variance(value, beta1, beta2)
    if count and not np.isnan(mean):
        value += _beyond_noise(gap, variance / count)
    return value + _beyond_noise(noisy - value, variance)


@subroutine
def _beyond_noise(gap: float, variance: float) -> float:
    """Breiman's garrote: nothing of a small gap, and nearly all of a large one."""
    return gap - variance / gap if gap * gap > variance else 0.0
