"""One simulated pair in memory, with everything that a method should find out about it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dndx.errors import UsageError
from dndx.kernels.compile import Array
from dndx.simulation.camera import SimulatedCamera, per_channel
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.scenes import Scene

if TYPE_CHECKING:
    import xarray as xr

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

    @property
    def reference(self) -> Array:
        """The first reference, which `changes` describes."""
        return self.references[0]

    def psnr(self, estimate: ArrayLike, valid: ArrayLike | None = None) -> float:
        """Of an estimate of the latent image, over the pixels that are `valid`."""
        return latent_psnr(np.asarray(estimate), self.latent, valid)

    def to_dataset(self) -> "xr.Dataset":
        """The same, labelled and named as `open_pairs` names it; `.chunk()` makes it lazy."""
        import xarray as xr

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
    noise: ArrayLike = (1.3e-3, 1e-5),
    reference_noise: ArrayLike = REFERENCE_NOISE,
    changes: Changes | None = None,
    sensor: Sensor | None = None,
    references: int = 1,
    seed: int = 0,
) -> SimulatedPair:
    """Photograph a scene with little noise and with much (section 5.1 of the paper).

    `scene` is "photograph", "chart", "flat", "dark", the level of a flat field, or a picture as a
    path or an array. `shape` is in sensor pixels. Noise is (β1, β2), once or for each channel, as
    `Camera.noise_at` gives it. Without `changes` they are drawn as the paper draws them.

    >>> pair = simulate_pair(shape=(64, 96), changes=Changes(gain=1.05, shift=(0.4, -1.2)))
    >>> pair.noisy.shape, pair.changes.alpha1
    ((4, 32, 48), 1.05)
    >>> 33 < pair.psnr(pair.noisy) < 40
    True
    """
    chance, rng = np.random.default_rng(seed).spawn(2)
    changes = changes or Changes.random(chance)
    tripod = SimulatedCamera(
        scene, shape, sensor or Sensor(), rng, moved_object=changes.moved_object
    )
    poses = reference_poses(references, chance)
    latent = tripod.latent(changes)
    return SimulatedPair(
        noisy=tripod.record(latent, noise),
        references=tuple(tripod.reference(reference_noise, changes, pose) for pose in poses),
        latent=latent.clip(0, 1),
        moved=tripod.moved(changes),
        hot=tripod.hot(changes),
        noise=per_channel(noise, len(latent)),
        reference_noise=per_channel(reference_noise, len(latent)),
        shifts=tuple((changes.shift[0] - y, changes.shift[1] - x) for y, x in poses),
        changes=changes,
        sensor=tripod.sensor,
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
    with np.errstate(divide="ignore"):
        return float(-10 * np.log10(kept.mean(dtype=float))) if kept.size else float("nan")
