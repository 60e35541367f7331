"""Alignment as two reductions: phase correlation for whole pixels, then Lucas-Kanade."""

from dataclasses import replace

from dndx.graphs.reductions import FramePair, Sample
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.motion import TERMS, Motion, fit_motion
from dndx.registration.kernels.lucas_kanade import track
from dndx.registration.kernels.phase_correlation import consensus, correlate

_HARMLESS = 0.002  # the share of a frame that may move without a second alignment


def align(pair: FramePair, *, rigid: bool = False) -> FramePair:
    """The pair with its motion, lazily, unless it has one. `rigid` allows one shift only."""
    if pair.motion is not None:
        return pair
    return refine(align_coarsely(pair), rigid=rigid)


def align_coarsely(pair: FramePair) -> FramePair:
    """The pair with its motion to about a pixel."""
    found = pair.thinned(0.4).reduce(correlate, stage="align")
    coarse = task("align", consensus, found, pair.sensor_size)
    return replace(pair, motion=coarse).after(coarse)


def refine_without(pair: FramePair, moved: Delayed, *, rigid: bool = False) -> FramePair:
    """`refine` once more without the cells that `moved`, if enough did to have pulled it."""
    sample = Sample.of([replace(pair, moved=moved)], pair.boxes())
    motion = task("align", _again, sample, pair.motion, TERMS[0] if rigid else TERMS[-1])
    return replace(pair, motion=motion).after(motion)


def _again(sample: Sample, motion: Motion, terms: int) -> Motion:
    if sample.moved.cells.mean() < _HARMLESS:
        return motion
    tiles = [tile for (window,) in sample.windows({0: motion}) for tile in track(window, motion)]
    return fit_motion(tiles, motion, terms)


def refine(pair: FramePair, *, rigid: bool = False) -> FramePair:
    """One Lucas-Kanade pass from the pair's present motion."""
    tiles = pair.reduce(track, pair.motion, stage="align")
    motion = task("align", fit_motion, tiles, pair.motion, TERMS[0] if rigid else TERMS[-1])
    return replace(pair, motion=motion).after(motion)
