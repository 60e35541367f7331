"""One trial of section 5.1: a scene and a transformation, shot at every level of noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import dask
import numpy as np

from dndx.graphs.blocks import Blocks
from dndx.graphs.frames import DirectFrame
from dndx.graphs.reductions import FramePair
from dndx.graphs.tasks import task
from dndx.kernels.geometry import Box, blank
from dndx.kernels.types import Array
from dndx.registration.align import align
from dndx.simulation.camera import SimulatedCamera, per_channel
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import REFERENCE_NOISE, latent_psnr
from dndx.simulation.scenes import Scene
from dndx.truth.graph import TruthGraph
from dndx.truth.methods import NoiseModel, PairInputs
from dndx.truth.summary import TruthSummary
from dndx.validation.ablation import Ablation, FittedReference
from dndx.validation.baselines import dft_shift, even_pixels, regressions

# (level, 2): β1 and β2 of the noisy frame.
NOISE_LEVELS = np.geomspace((1e-4, 5e-8), (1e-1, 1e-2), 11)

# By panel and method for Figure 5, by row and statistic for Table 2.
Figures = dict[str, dict[str, float]]


class InMemoryFrame(DirectFrame):
    """Planes in memory as a `Frame`, without the cost of a dask array's graph."""

    def __init__(self, planes: Array) -> None:
        self._planes = planes
        self.shape = planes.shape

    def read(self, box: Box) -> Array:
        whole = Box.whole(self.shape)
        part = box.overlap(whole)
        out = blank(self.shape[:1], box, part)
        out[part.within(box)] = self._planes[part.within(whole)]
        return out


class InMemoryTruth(NamedTuple):
    truth: Array
    valid: Array
    summary: TruthSummary


def truths_in_memory(link: PairInputs, methods: Sequence[str]) -> dict[str, InMemoryTruth]:
    """By each method. These are the graphs of `dndx ground-truth`, run on the calling thread."""
    aligned = replace(link, pair=align(link.pair))
    lazy = {m: task("gather", _joined, *TruthGraph([aligned], m).blocks()) for m in methods}
    truths: dict[str, InMemoryTruth] = dask.compute(lazy, scheduler="sync")[0]
    return truths


def _joined(made: Blocks, summary: TruthSummary) -> InMemoryTruth:
    blocks = made.in_rows()
    truth = np.block([[block.truth for block in row] for row in blocks])
    flags = np.block([[block.flags for block in row] for row in blocks])
    return InMemoryTruth(truth, flags == 0, summary)


@dataclass(frozen=True)
class Trial:
    scene: Scene
    shape: tuple[int, int]
    sensor: Sensor
    seed: tuple[int, int]

    def figure5(self) -> list[Figures]:
        """Squared errors and PSNRs, at each of the noise levels."""
        view = _View(self, np.array(REFERENCE_NOISE))
        return [_Shot(view, noise).figure5() for noise in NOISE_LEVELS]

    def table2(self, noise: Array, reference_noise: Array) -> Figures:
        return _Shot(_View(self, reference_noise), noise).table2()


class _View:
    """All that the noise levels of a trial share."""

    def __init__(self, trial: Trial, reference_noise: Array) -> None:
        chance, rng = np.random.default_rng(trial.seed).spawn(2)
        self.tripod = SimulatedCamera(trial.scene, trial.shape, trial.sensor, rng)
        self.changes = Changes.random(chance)
        self.latent = self.tripod.latent(self.changes)
        self.reference = self.tripod.reference(reference_noise, self.changes)
        self.reference_noise = per_channel(reference_noise, len(self.latent))
        self.even = list(map(even_pixels, self.reference, self.reference_noise))


class _Shot:
    """A noisy frame of the view, and what both of the product's methods make of the pair."""

    def __init__(self, view: _View, noise: Array) -> None:
        tripod, latent = view.tripod, view.latent
        self.view, self.noise = view, per_channel(noise, len(latent))
        self.noisy = tripod.record(latent, noise)
        frames = InMemoryFrame(view.reference), InMemoryFrame(self.noisy)
        cfa = tripod.sensor.colour_filter
        clip = np.tile(np.array(tripod.sensor.clip, np.float32), (len(latent), 1))
        pair = FramePair(*frames, cfa, clip, clip)
        link = PairInputs(pair, self.noise, view.reference_noise, 1.0)
        truths = truths_in_memory(link, ("matched", "paper"))
        self.made = {f"dndx {method}": made for method, made in truths.items()}
        self.valid = np.all([made.valid for made in self.made.values()], axis=0)
        sensor = NoiseModel(cfa, latent.shape, self.noise, clip)
        found = self.made["dndx paper"].summary
        whole = Box.whole(latent.shape)
        references = [FittedReference.of(frames[0], found)]
        self.ablation = Ablation(references, frames[1], InMemoryFrame(~self.valid), whole, sensor)

    def figure5(self) -> Figures:
        found = {name: made.summary for name, made in self.made.items()}
        alphas = {name: np.stack([f.alpha1, f.alpha2], axis=1) for name, f in found.items()}
        true_alpha = self.view.changes.alpha1, self.view.changes.alpha2
        errors = {name: alpha - true_alpha for name, alpha in (alphas | self._baselines()).items()}
        shifts = {name: f.shift for name, f in found.items()}
        shifts["DFT"] = dft_shift(self.view.reference, self.noisy) * self.ablation.sensor.cfa.period
        images = {name: made.truth for name, made in self.made.items()}
        images |= {"not debiased": self.ablation.without_debiasing(), "noisy frame": self.noisy}
        return {
            "slope": {name: np.mean(error[:, 0] ** 2) for name, error in errors.items()},
            "offset": {name: np.mean(error[:, 1] ** 2) for name, error in errors.items()},
            "shift": {
                name: np.mean((s - self.view.changes.shift) ** 2) for name, s in shifts.items()
            },
            "psnr": {name: self._psnr(image) for name, image in images.items()},
        }

    def table2(self) -> Figures:
        ablation = self.ablation
        means = dict(ablation.rows())
        means["dndx matched"] = ablation.debiased(self.made["dndx matched"].truth)
        table = {
            name: ablation.residual(mean).statistics()
            | {"psnr": self._psnr(ablation.debiased(mean, inverse=True))}
            for name, mean in means.items()
        }
        ideals = {"latent image": ablation, "latent image, both noises": self._with_both_noises()}
        for name, ideal in ideals.items():
            table[name] = ideal.residual(ideal.debiased(self.view.latent)).statistics()
        return table

    def _with_both_noises(self) -> Ablation:
        """As if the noisy frame had the reference's noise too (Eq. 9)."""
        both, old = self.noise + self.view.reference_noise, self.ablation.sensor
        noisy = InMemoryFrame(self.view.tripod.record(self.view.latent, both))
        sensor = NoiseModel(old.cfa, old.shape, both, old.clip)
        return replace(self.ablation, noisy=noisy, sensor=sensor)

    def _baselines(self) -> dict[str, Array]:
        """(channel, 2) for each regression. As in the paper, the frames are not aligned first."""
        view, both = self.view, self.noise + self.view.reference_noise
        fits = [
            regressions(view.reference[c][keep], self.noisy[c][keep], both[c])
            for c, keep in enumerate(view.even)
        ]
        return {name: np.array([fit[name] for fit in fits]) for name in fits[0]}

    def _psnr(self, image: Array) -> float:
        return latent_psnr(image, self.view.latent, self.valid & ~np.isnan(image))
