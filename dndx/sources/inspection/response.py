"""Soft saturation that one frame cannot tell from a bright wall, but another of its scene can.

The nth brightest places of two frames are the same places, so their quantiles trace one frame's
response against the other's without any alignment (Grossberg and Nayar, "Determining the camera
response from images: what is knowable?", 2003). Where it levels off, that frame saturates.
"""

import base64
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dndx.capture import Capture
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.types import Array

# Closer towards the top, where a small window may be all that saturates.
_SHARES = np.concatenate([np.arange(0.01, 0.9, 0.0175), 1 - np.geomspace(0.1, 0.002, 24)])
_RUN = 9  # pixels along a row, whose median has little noise and no hot pixel
_RUNS = 12_000  # for each colour
_FEWEST_RUNS = 300

_WARNING = (
    "saturates softly below its white level, as another frame of its scene shows, so its "
    "brightest pixels are left out. If they are sound, state the true clip_level."
)


@dataclass(frozen=True)
class ResponseSettings:
    """When one frame's response levels off against another's.

    All were set by hand. They hold for the simulated sensors and the one real sensor of
    tests/sources/inspection/test_saturation.py; whether they were tuned on more is not recorded.
    """

    compared: int = 3  # frames of a scene that are held against each, the dimmest first
    lowest_level: float = 0.3  # the intensity that a frame must reach
    # The line, in shares of the frame's top:
    straight: tuple[float, float] = (0.1, 0.65)  # where it is fitted
    most_offset: float = 0.08
    most_misfit: float = 0.04
    most_leniency: float = 4  # times those two
    # Beyond it:
    knee: float = 0.03  # the response has left the line when it falls this far short
    least_share: float = 0.008  # of the frame
    brighter: float = 0.15  # how much the light must still grow where the response has levelled off
    flat: float = 0.4  # of the line's slope
    same_top: float = 0.15  # the relative spread of both frames' tops, if both have levelled off
    hard: float = 2e-3  # an intensity so near the clip level is that clipping, and known already
    widest_step: float = 0.85  # of the first quantile that falls short: the knee lies no lower


RESPONSE = ResponseSettings()


def brightness_quantiles(rows: Array, cfa: ColourFilter, black: Array, white: float) -> str | None:
    """For each colour of counts (channel, y, x), quantiles of the intensity, kept as text."""
    runs = rows[..., : rows.shape[2] // _RUN * _RUN]
    if runs[0].size < _RUN * _FEWEST_RUNS:
        return None
    step = max(runs[0].size // (_RUN * _RUNS), 1)
    found = []
    for c in map(cfa.colours.index, dict.fromkeys(cfa.colours)):
        medians = np.sort(runs[c, ::step].reshape(-1, _RUN))[:, _RUN // 2]
        found.append((np.quantile(medians, _SHARES) - black[c]) / (white - black[c]))
    return _as_text(np.array(found))


def scaled_quantiles(capture: Capture, factor: float) -> str:
    return _as_text(quantiles_of(capture) * factor)


def _as_text(quantiles: Array) -> str:
    return base64.b64encode(quantiles.astype("<f2").tobytes()).decode()


def with_scene_clip_levels(captures: Sequence[Capture]) -> list[Capture]:
    """Each with its own clip levels, or with a warning and the lower ones that its scene shows."""
    settled = [_by_itself(capture) for capture in captures]
    scenes = defaultdict(list)
    for index, c in enumerate(settled):
        if c.details.quantiles and c.role not in ("dark", "truth"):
            scenes[c.scene, c.camera, c.cfa, c.shape].append(index)
    for indices in scenes.values():
        indices.sort(key=lambda i: (captures[i].details.level or 0, captures[i].name))
        for index in indices:
            frame = settled[index]
            if "clip_level" in frame.details.stated:
                continue
            others = [captures[i] for i in indices[: RESPONSE.compared + 1] if i != index]
            if (clip_high := _clip_high(frame, others)) != frame.clip_high:
                warnings = frame.details.warnings
                warnings = warnings if has_clip_warning(warnings) else [*warnings, _WARNING]
                settled[index] = replace(frame, clip_high=clip_high).with_details(warnings=warnings)
    return settled


def has_clip_warning(warnings: Sequence[str]) -> bool:
    return any("clip_level" in warning for warning in warnings)


def _by_itself(capture: Capture) -> Capture:
    if (own := capture.details.own_clip_high) is None:
        return capture
    warnings = [warning for warning in capture.details.warnings if warning != _WARNING]
    return replace(capture, clip_high=own).with_details(warnings=warnings)


def _clip_high(frame: Capture, others: Sequence[Capture]) -> tuple[float, ...]:
    colours, levels = frame.colour_filter.colours, np.array(frame.clip_high, float)
    black, clip = np.array(frame.black_level), frame.clip[:, 1]
    for n, colour in enumerate(dict.fromkeys(colours)):
        sites = np.equal(colours, colour)
        own, limit = quantiles_of(frame)[n], float(clip[sites].min())
        knees = [knee for c in others if (knee := _knee(own, quantiles_of(c)[n], limit))]
        if knees and min(knees) < (1 - RESPONSE.knee) * limit:
            levels[sites] = np.round(black + min(knees) * (frame.white_level - black), 2)[sites]
    return tuple(levels.tolist())


def _knee(own: Array, other: Array, clip: float) -> float | None:
    """The intensity from which `own` falls short of a line in `other`, if it then levels off."""
    top = own[-1]
    start, end = (share * top for share in RESPONSE.straight)
    straight = (own > start) & (own < end)
    if top < RESPONSE.lowest_level or straight.sum() < 4 or not np.ptp(other[straight]):
        return None
    slope, offset = np.polyfit(other[straight], own[straight], 1)
    line = slope * other + offset
    first = int(np.flatnonzero((own >= (1 - RESPONSE.knee) * line) | (own < end))[-1]) + 1
    share = 1 - _SHARES[first] if first < len(own) else 0
    if share < RESPONSE.least_share:
        return None
    # The middle of what lies beyond: its ends are stretched by noise and by things that moved.
    middle = 1 - share * np.array([0.85, 0.5, 0.2])
    seen, expected = np.interp(middle, _SHARES, own), np.interp(middle, _SHARES, line)
    # Coarse counts and smear bend the line, which matters less the further the top falls short.
    allowed = top * np.clip(expected[1] / max(seen[1], 1e-6), 1, RESPONSE.most_leniency)
    misfit = np.abs(line - own)[straight].max()
    if abs(offset) > RESPONSE.most_offset * allowed or misfit > RESPONSE.most_misfit * allowed:
        return None  # another picture, other light, or a response that is nowhere linear
    is_hard = abs(seen[2] - clip) < RESPONSE.hard
    rise = np.ptp(expected)
    is_flat = np.ptp(seen) < RESPONSE.flat * rise and rise > RESPONSE.brighter * seen[1]
    # Where the other frame saturates too, both end at one level, whatever their exposures.
    ends = np.r_[seen, np.interp(middle, _SHARES, other)]
    is_flat |= np.ptp(ends) < RESPONSE.same_top * seen[1]
    if is_hard or not is_flat or expected[1] < (1 + RESPONSE.brighter) * seen[1]:
        return None
    return float(max(own[first - 1], RESPONSE.widest_step * own[first]))


def quantiles_of(capture: Capture) -> Array:
    packed = np.frombuffer(base64.b64decode(capture.details.quantiles or ""), "<f2")
    return packed.reshape(-1, len(_SHARES)).astype(float)
