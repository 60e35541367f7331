"""One simulated pair in memory, with everything that a method should find out about it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dndx.calibration.noise_argument import Noise, noise_array
from dndx.errors import UsageError, counted
from dndx.kernels.metrics import decibels
from dndx.kernels.types import Array
from dndx.simulation.camera import SimulatedCamera
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.scenes import Scene

REFERENCE_NOISE = (2e-5, 1e-8)  # the paper's: a Sony A7R at base ISO
_JITTER = 0.5  # sensor pixels between the references of one scene


@dataclass(frozen=True, kw_only=True)
class SimulatedPair:
    """Frames and masks are (channel, y, x); intensities have black at 0 and white at 1."""

    noisy: Array
    references: tuple[Array, ...]
    latent: Array  # the noisy frame without noise, clipped at white: the perfect ground truth
    moved: Array  # on the noisy frame's grid
    hot: Array  # on the references' grid
    noise: Array  # (channel, 2): β1 and β2
    reference_noise: Array
    shifts: tuple[tuple[float, float], ...]  # of each reference onto the noisy frame
    changes: Changes
    sensor: Sensor
    dead: Array | None = None  # in every frame, if the sensor has such pixels
    pixel_gain: Array | float = 1.0  # of the sensor's pixels; `latent` includes it

    def __repr__(self) -> str:
        references = counted(len(self.references), "reference")
        return f"<A simulated {self.sensor.cfa} pair of shape {self.noisy.shape} with {references}>"

    @property
    def reference(self) -> Array:
        """The first reference, which `changes` describes."""
        return self.references[0]

    def stacked_references(self) -> xr.DataArray:
        """All references along a dimension `frame`, as `dndx.ground_truth` takes them."""
        first: xr.DataArray = self.to_dataset()["reference"]
        return first.expand_dims(frame=len(self.references)).copy(data=np.stack(self.references))

    def psnr(self, estimate: ArrayLike, valid: ArrayLike | None = None) -> float:
        """Of an estimate of the latent image, over the pixels that are `valid`."""
        return latent_psnr(np.asarray(estimate), self.latent, valid)

    def to_dataset(self) -> xr.Dataset:
        """The same, labelled and named as `open_pairs` names it; `.chunk()` makes it lazy."""
        frames = ("noisy", "reference", "latent", "moved", "hot")
        dataset = xr.Dataset(
            {name: (("channel", "y", "x"), getattr(self, name)) for name in frames},
            {"channel": list(self.sensor.colour_filter.channels)},
            {"cfa": self.sensor.cfa},
        )
        return dataset.assign(
            beta1=("channel", self.noise[:, 0]),
            beta2=("channel", self.noise[:, 1]),
            alpha1=self.changes.alpha1,
            alpha2=self.changes.alpha2,
            shift_y=self.changes.shift[0],
            shift_x=self.changes.shift[1],
        )


def simulate_pair(
    scene: Scene = "photograph",
    *,
    shape: tuple[int, int] = (256, 384),
    noise: Noise = (1.3e-3, 1e-5),
    reference_noise: Noise = REFERENCE_NOISE,
    changes: Changes | None = None,
    sensor: Sensor | None = None,
    references: int = 1,
    poses: Sequence[tuple[float, float]] | None = None,
    burst: bool = False,
    seed: int = 0,
) -> SimulatedPair:
    """Photograph a scene with little noise and with much (section 5.1 of the paper).

    Parameters
    ----------
    scene
        "photograph", "grass", "tiles", "chart", "flat", "dark", the level of a flat field, a
        picture as a path or an array, or the path of a raw file.
    shape
        Height and width in sensor pixels.
    noise, reference_noise
        (β1, β2), once or for each channel, or a calibration of one camera and ISO.
    changes
        What differs between the frames. By default it is drawn as the paper draws it.
    sensor
        The sensor and its lens.
    references
        How many there are. Each after the first has a random shift of its own.
    poses
        In place of `references`: (y, x) by which each is moved, so that `changes.shift` less this
        takes it onto the noisy frame.
    burst
        The references have the noisy frame's settings: its noise, its alternating ISO, and its
        flicker at other phases. By default only their shifts differ.
    seed
        It decides all that is random.

    Returns
    -------
    SimulatedPair
        The frames, with the latent image and all else that a method should find.

    Examples
    --------
    >>> pair = simulate_pair(shape=(64, 96), changes=Changes(gain=1.05, shift=(0.4, -1.2)))
    >>> pair
    <A simulated RGGB pair of shape (4, 32, 48) with 1 reference>
    >>> pair.changes.alpha1
    1.05
    >>> 33 < pair.psnr(pair.noisy) < 40
    True
    """
    chance, rng = np.random.default_rng(seed).spawn(2)
    if changes is None:
        changes = Changes.random(chance)
        if burst:
            changes = replace(changes, gain=1.0, offset=0.0, drift=0.0)
    camera = SimulatedCamera(scene, shape, sensor or Sensor(), rng, changes)
    poses = reference_poses(references, chance) if poses is None else poses
    if not len(poses):
        raise UsageError("A scene needs at least one reference, but `poses` is empty.")
    noise = noise_array(noise, camera.shape[0])
    reference_noise = noise_array(noise if burst else reference_noise, camera.shape[0])
    noisy, latent = camera.noisy(camera.latent(changes), noise, changes)
    return SimulatedPair(
        noisy=noisy,
        references=tuple(
            camera.reference(reference_noise, changes, at, phase=chance.random() if burst else None)
            for at in poses
        ),
        latent=latent,
        moved=camera.moved(changes),
        hot=camera.hot(changes),
        noise=noise,
        reference_noise=reference_noise,
        shifts=tuple((changes.shift[0] - y, changes.shift[1] - x) for y, x in poses),
        changes=changes,
        sensor=camera.sensor,
        dead=camera.dead if camera.sensor.dead_pixels else None,
        pixel_gain=camera.pixel_gain,
    )


def reference_poses(count: int, rng: np.random.Generator) -> list[tuple[float, float]]:
    """The shift of each reference from the first."""
    if count < 1:
        raise UsageError(f"A scene needs at least one reference, not {count}.")
    return [(0.0, 0.0), *map(tuple, rng.normal(0, _JITTER, (count - 1, 2)).tolist())]


def latent_psnr(estimate: Array, latent: Array, valid: ArrayLike | None = None) -> float:
    """PSNR with both clipped to [0, 1], as scores have them, and all channels pooled."""
    squared = np.square(estimate.clip(0, 1) - latent.clip(0, 1))
    kept = squared if valid is None else squared[np.broadcast_to(valid, squared.shape)]
    return float(decibels(kept.mean(dtype=float))) if kept.size else float("nan")
