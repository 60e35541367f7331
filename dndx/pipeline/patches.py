"""A store's pairs as patches to train on."""

import copy
import logging
import operator
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from numbers import Integral
from typing import Any, Self

import dask
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from dndx.calibration.noise_argument import Noise, lazy_noise, noise_for
from dndx.denoisers.networks.description import BAYER_LAYOUTS
from dndx.errors import DndxError, UsageError
from dndx.evaluation.conventions import Convention
from dndx.evaluation.crops import ValidPlaces
from dndx.kernels import flips as mirror
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.pipeline.add_noise import add_noise, open_darks
from dndx.pipeline.scoring.crops import PairReader
from dndx.pipeline.truth.outdated import current_truth
from dndx.schema import LABELS, PLANES
from dndx.simulation.kernels.draws import draw_noisy
from dndx.simulation.read_noise import dark_frames
from dndx.store.openers import open_noise, select_pairs
from dndx.store.store import Location, Store

logger = logging.getLogger(__name__)


class Patches:
    """Random patches of noisy frames with their ground truth, for PyTorch's DataLoader.

    Item `i` depends on the seed and on `i` alone, in any process. It is a dict of NumPy arrays:
    `noisy` and `ground_truth` (float32, not clipped) and `valid` (bool) as (channel, y, x), and
    `beta1` and `beta2` by channel. Patches lie where the benchmark's crops may: clear of what moved
    or was masked, and on nine tenths of valid pixels if the pair has such a place.

    Parameters
    ----------
    store : str or path
        A store whose ground truth is up to date. Its frames may differ in size.
    size : int
        The side in sensor pixels, so a Bayer plane has half of it.
    count : int, optional
        The length. By default as many patches as would cover the frames once.
    seed : int
        Another seed gives other patches.
    flips : bool
        Mirror patches at random, so that each is still a mosaic of its frame's colour filter.
    bayer : str
        Bayer planes are mirrored into this layout, as they are for a network that is scored.
        "native" leaves them as the sensor has them.
    noise : optional
        Make `noisy` from the truth. "synthetic" adds Poisson-Gaussian noise with the pair's β1 and
        β2. "calibrated" has the rows, columns and tails of the store's calibration too, and
        "darks" takes the read noise from the store's dark frames. Anything else goes to
        `add_noise`, such as (β1, β2) or a camera.
    amplify : bool
        Multiply by the exposure ratio, as `benchmark` does. The two β describe the result.
    **filters
        Those of `open_pairs`, such as `camera`, `scene`, `iso`, `name` and `verdict`. Where
        the pairs have splits, those for testing are left out unless `split` asks for them.

    Attributes
    ----------
    scenes : list of str
        The scenes that the patches come from.
    """

    def __init__(
        self,
        store: Location,
        size: int = 256,
        *,
        count: int | None = None,
        seed: int = 0,
        flips: bool = False,
        bayer: str = "RGGB",
        noise: Noise | None = None,
        amplify: bool = False,
        **filters: Any,
    ) -> None:
        _check_whole_number("size", size, least=1)
        _check_whole_number("seed", seed, least=0)
        if count is not None:
            _check_whole_number("count", count, least=1)
        if bayer not in BAYER_LAYOUTS:
            raise UsageError(f"bayer is {bayer!r}. Choose among {', '.join(BAYER_LAYOUTS)}.")
        opened, convention = Store.open(store), Convention.of(amplify=amplify)
        pairs = current_truth(opened, select_pairs(opened, filters, purpose="training"))
        if poor := [pair.label for pair in pairs if pair.summary.verdict == "poor"]:
            logger.warning(
                'The ground truth is poor for %s. verdict=["good", "fair"] leaves them out.',
                ", ".join(poor),
            )
        synthetic = None if noise is None else _synthetic(opened, noise)
        with ThreadPoolExecutor(CPU_COUNT) as threads:  # ended here, as a DataLoader will fork
            readers = [PairReader(opened, pair, convention) for pair in pairs]
            source = partial(_Source, size=size, flips=flips, bayer=bayer, synthetic=synthetic)
            sources = list(threads.map(source, readers))
        self._seed = seed
        self._choose(_with_room(sources, size, opened), count)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> dict[str, Array]:
        number = range(self._count)[operator.index(index)]
        rng = np.random.default_rng([self._seed, number])
        drawn = rng.integers(self._ends[-1])
        return self._sources[int(np.searchsorted(self._ends, drawn, "right"))].draw(rng)

    def __repr__(self) -> str:
        return f"<{len(self)} patches of {len(self._sources)} pairs in {len(self.scenes)} scenes>"

    @property
    def scenes(self) -> list[str]:
        return sorted({source.scene for source in self._sources})

    def split(self, held_out: float | str | Iterable[str] = 0.2) -> tuple[Self, Self]:
        """Divide the patches by scene, so that no scene is in both parts.

        Parameters
        ----------
        held_out : float, str or list of str
            The share of the scenes that the seed picks for the second part, or their names.

        Returns
        -------
        training, held_out : Patches
            Their lengths add up to this one's, but neither is empty.
        """
        scenes = self.scenes
        if isinstance(held_out, float | int):
            number = min(max(round(held_out * len(scenes)), 1), len(scenes) - 1)
            shuffled = np.random.default_rng(self._seed).permutation(len(scenes))
            names = {scenes[i] for i in shuffled[:number]} if 0 < held_out < 1 else set()
        else:
            names = {held_out} if isinstance(held_out, str) else set(held_out)
        if not names or not names < set(scenes):
            raise UsageError(
                f"{held_out!r} does not divide the scenes {scenes} in two. Name some of them, or "
                "give a share between 0 and 1."
            )
        held = [source for source in self._sources if source.scene in names]
        share = round(self._count * sum(source.area for source in held) / int(self._ends[-1]))
        first, second = copy.copy(self), copy.copy(self)
        second._choose(held, max(min(share, self._count - 1), 1))
        first._choose([s for s in self._sources if s not in held], max(len(self) - len(second), 1))
        return first, second

    def _choose(self, sources: list["_Source"], count: int | None) -> None:
        """A pair is drawn as often as its usable area asks."""
        self._sources, self._ends = sources, np.cumsum([source.area for source in sources])
        covering = sum(source.area / np.prod(source.shape) for source in sources)
        self._count = count or max(round(covering), 1)


def _check_whole_number(name: str, value: object, *, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise UsageError(f"{name} is {value!r}. Give a whole number of {least} or more.")


def _synthetic(store: Store, noise: Noise) -> dict[str, Any]:
    """The arguments of `add_noise`. Without any, each pair's own β is used."""
    kind = noise if isinstance(noise, str) else None
    if kind == "synthetic":
        return {}
    if kind == "calibrated":
        return {"noise": open_noise(store).compute(), "read_noise": kind}
    if kind == "darks":
        return {"noise": open_noise(store).compute(), "darks": store}
    return {"noise": noise.compute() if isinstance(noise, xr.Dataset) else noise}


class _Source:
    """The patches of one pair."""

    def __init__(
        self,
        reader: PairReader,
        size: int,
        flips: bool,
        bayer: str,
        synthetic: dict[str, Any] | None,
    ) -> None:
        self.reader, self.scene, self._synthetic = reader, reader.capture.scene, synthetic
        self.shape = max(size // reader.cfa.period[0], 1), max(size // reader.cfa.period[1], 1)
        self._mirrored = mirror.mirrored_axes(reader.cfa, bayer)
        flags, larger = reader.any_flags(), (self.shape[0] + 1, self.shape[1] + 1)
        # A flip takes one row and one column more.
        self._flips = mirror.flips(reader.cfa) if flips else ()
        self._places = ValidPlaces(flags, larger if flips else self.shape)
        if flips and not self._places.area:
            self._flips, self._places = (), ValidPlaces(flags, self.shape)
        self.area, self._beta = self._places.area, reader.noise
        if synthetic:
            frame = self._labelled(np.empty((len(reader.noise), 0, 0)))
            table = noise_for(frame, synthetic["noise"]).compute()
            self._beta = lazy_noise(table, frame) * [reader.gain, reader.gain**2]
            darks = open_darks(synthetic.get("darks"), frame)  # once, and not for each patch
            if darks is not None:
                darks = dark_frames(darks, frame, reader.capture.iso)
                self._synthetic = synthetic | {"darks": darks}

    def draw(self, rng: np.random.Generator) -> dict[str, Array]:
        box, beta = self._places.draw(rng), self._beta
        flip = self._flips[rng.integers(len(self._flips))] if self._flips else None
        truth = self.reader.truth.read(box)
        valid = (self.reader.flags.read(box) == 0) & ~np.isnan(truth)
        truth = np.nan_to_num(truth, copy=False)
        noisy = self._noisy(box, truth, rng)
        gain = np.float32(self.reader.gain)
        planes = {"noisy": noisy * gain, "ground_truth": truth * gain, "valid": valid}
        if flip:
            planes = {name: flip.apply(values) for name, values in planes.items()}
            beta = beta[list(flip.sources)]
        # Copies, as PyTorch takes no array that runs backwards.
        planes = {name: np.flip(values, self._mirrored).copy() for name, values in planes.items()}
        beta1, beta2 = beta.T
        return {**planes, "beta1": beta1.astype("f4"), "beta2": beta2.astype("f4")}

    def _noisy(self, box: Box, truth: Array, rng: np.random.Generator) -> Array:
        if self._synthetic is None:
            return np.nan_to_num(self.reader.noisy.read(box), copy=False)
        if not self._synthetic:
            beta1, beta2 = (self.reader.noise / [self.reader.gain, self.reader.gain**2]).T
            noisy = draw_noisy(truth, beta1[:, None, None], beta2[:, None, None], rng)
        else:
            seed = int(rng.integers(np.iinfo(np.int64).max))
            # dask's threads would hang in a DataLoader's forked worker.
            with dask.config.set(scheduler="synchronous"):
                noisy = add_noise(self._labelled(truth), **self._synthetic, seed=seed).values
        low, high = self.reader.capture.clip.T[..., None, None]
        return np.asarray(noisy.clip(low, high))  # as the sensor does

    def _labelled(self, planes: Array) -> xr.DataArray:
        capture = self.reader.capture
        labels = {name: getattr(capture, name) for name in (*LABELS, "cfa")}
        return xr.DataArray(planes, {**labels, "channel": list(self.reader.cfa.channels)}, PLANES)


def _with_room(sources: list[_Source], size: int, store: Store) -> list[_Source]:
    usable = [source for source in sources if source.area]
    if not usable:
        raise DndxError(
            f"No pair in {store} has room for {size} by {size} pixels of valid ground truth. Give "
            "a smaller size, or see their verdicts with `dndx info`."
        )
    if left_out := [source.reader.capture.label for source in sources if not source.area]:
        logger.warning(
            "No patch of %d pixels fits on valid truth in %s.", size, ", ".join(left_out)
        )
    if len({(source.reader.cfa.channels, source.shape) for source in usable}) > 1:
        logger.warning(
            "These pairs have different colour filters, so their patches cannot share a batch. "
            "Choose one kind with camera=."
        )
    return usable
