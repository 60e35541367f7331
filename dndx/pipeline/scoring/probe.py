"""Find the description that fits a network, on a few crops of a store."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dndx.cluster.jobs import Job, run_jobs
from dndx.denoisers.networks.description import Description, description_text
from dndx.denoisers.networks.network import Network
from dndx.denoisers.registry import Spec, is_model_file, model_of
from dndx.denoisers.user.loading import named_file, temporary_imports
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import DndxError, Failure, UsageError
from dndx.evaluation.conventions import Convention
from dndx.evaluation.probing import Found, Sample, find_reading
from dndx.evaluation.protocol import SPACES, checked_spaces
from dndx.graphs.tasks import task
from dndx.kernels.types import Array
from dndx.pipeline.scoring.crops import PairReader
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec
from dndx.pipeline.truth.outdated import current_truth
from dndx.records.printing import short_repr
from dndx.records.scoring import CropOptions
from dndx.store.openers import select_pairs
from dndx.store.pairs import StoredPair
from dndx.store.store import Location, Store
from dndx.writing import check_replaceable, write_text

_CROPS, _CROP_SIZES = 4, (192, 96, 48)  # sensor pixels; the first for which there is room
_LEAST_SIDE = 24  # of a plane in which readings can be told apart


@dataclass(frozen=True)
class ProbeResult:
    """What `probe` returns.

    Attributes
    ----------
    description : dict
        The keys of the description that fits. Those at their defaults are left out.
    text : str
        The same as a model.yaml holds it.
    changed : bool
        Whether it is another reading than the one given.
    psnr, psnr_as_given, psnr_noisy : float
        On the crops that were tried: with that description, as the model was given, and of the
        noisy input. NaN where the network fails.
    """

    description: dict[str, Any]
    text: str = field(repr=False)
    changed: bool
    psnr: float
    psnr_as_given: float
    psnr_noisy: float

    __repr__ = short_repr


@temporary_imports()
def probe(
    store: Location,
    denoiser: Spec,
    *,
    output: str | os.PathLike[str] | None = None,
    space: str | None = None,
    convention: str = "dnd",
    amplify: bool = False,
    device: str | None = None,
    **filters: Any,
) -> ProbeResult:
    """Find the description that fits a model, by scoring other readings of it on a few crops.

    It tries other orders of channels, Bayer layouts, scales, the camera's white balance, the
    variance for σ, the noise as output, other outputs, a gain and a shift. A reading is taken only
    if it is clearly better. Nothing in the store changes.

    Parameters
    ----------
    store : str or path
        A store with ground truth.
    denoiser : denoiser
        A model file, "module:function", a `torch.nn.Module`, or a description to start from.
    output : str or path, optional
        The .yaml file to write.
    space : {"raw", "vst", "srgb"}, optional
        Where to apply it. By default the first of these whose channels it takes.
    convention, amplify, device : optional
        As in `benchmark`.
    **filters
        Those of `open_pairs`, such as `camera`, `scene` and `iso`.

    Returns
    -------
    ProbeResult
        The `description`, its `text`, and the PSNR with and without it.
    """
    opened, path = Store.open(store), None if output is None else Path(output).expanduser()
    model, _ = model_of(denoiser)
    if path and (path.suffix.lower() not in (".yaml", ".yml") or not isinstance(model, str)):
        raise UsageError(
            f"{path} cannot be written. Name a .yaml file, and give the model as a file or as "
            "module:function."
        )
    if path:
        check_replaceable(path)
    spec = DenoiserSpec(denoiser, device, default=Description())
    if not isinstance(spec.denoiser, Network):
        raise UsageError(f"{spec.name} needs no description. Probe a model of your own.")
    pairs = current_truth(opened, select_pairs(opened, filters))
    spaces = spec.spaces_among(checked_spaces(space or SPACES))
    found = _probe(opened, pairs, Convention.of(convention, amplify=amplify), spec, spaces)
    if found is None:
        raise DndxError(f"No pair in {opened} has room for a crop that {spec.name} takes.")
    name = (
        _seen_from(path.parent if path else Path(), model) if isinstance(model, str) else spec.name
    )
    best = found.best.description
    text = description_text(name, best)
    if path:
        write_text(path, text)
    return ProbeResult(
        description={"model": name, **best.stated()},
        text=text,
        changed=best != found.first.description,
        psnr=_mean(found.best.psnr),
        psnr_as_given=_mean(found.first.psnr),
        psnr_noisy=found.noisy_psnr,
    )


def misreading(
    store: Store,
    pairs: Sequence[StoredPair],
    convention: Convention,
    spec: DenoiserSpec,
    spaces: Sequence[str],
) -> Failure | None:
    """Why a model file that has no description must get no score, if so."""
    network = spec.denoiser
    if not isinstance(network, Network) or not network.digest or network.description:
        return None
    try:
        found = _probe(store, pairs, convention, spec, spaces)
    except DndxError:
        return None  # Scoring will meet the same fault, and name its crops.
    if found is None or found.best.description == found.first.description:
        return None
    file, best = Path(network.name), found.best.description
    causes = " and ".join(_CAUSES[key].format(value) for key, value in best.stated().items())
    lines = "".join(f"    {line}\n" for line in description_text(file.name, best).splitlines())
    return Failure(
        spec.name,
        f"{spec.name} got no score, as it seems that it {causes}. Read so, it reaches "
        f"{_mean(found.best.psnr):.1f} dB on a few crops, against {_mean(found.first.psnr):.1f} dB "
        f"as it is and {found.noisy_psnr:.1f} dB for the noisy input. Save this as "
        f"{file.with_suffix('.yaml')}, and give that file as the denoiser:\n\n{lines}\n"
        "A description with the first line alone has it scored as it is.",
    )


_CAUSES = {
    "channels": "takes its channels in the order {}",
    "bayer": "learned on the Bayer layout {}",
    "scale": "works on a scale with white at {}",
    "white_balance": "learned on planes with the white balance applied",
    "noise": "is told the noise as its {}",
    "returns": "returns {}",
    "output": "gives the picture as its output number {}",
    "gain": "multiplies its output by a gain of {}",
    "shift": "shifts its output by {} pixels",
}


def _probe(
    store: Store,
    pairs: Sequence[StoredPair],
    convention: Convention,
    spec: DenoiserSpec,
    spaces: Sequence[str],
) -> Found | None:
    """On pairs with a sound truth if there are any, from the noisier half."""
    sound = [pair for pair in pairs if pair.summary.verdict != "poor"] or pairs
    readers = [PairReader(store, pair, replace(convention, whole_frame=False)) for pair in sound]
    readers.sort(key=lambda reader: -reader.noise[:, 0].mean())

    def channels(reader: PairReader, space: str) -> int:
        return 3 * bool(reader.colour) if space == "srgb" else len(reader.cfa.channels)

    counts = {channels(reader, space) for reader in readers for space in spaces} - {0}
    taken = spec.channels_taken(counts)
    for space in spaces:
        if fitting := [reader for reader in readers if channels(reader, space) in taken]:
            alike = [r for r in fitting if channels(r, space) == channels(fitting[0], space)]
            noisier = alike[: max(len(alike) // 2, _CROPS)]
            chosen = noisier[:: math.ceil(len(noisier) / _CROPS)]
            job = Job(spec.name, partial(task, "probe", _find, spec.serialized, chosen, space))
            outcome = run_jobs("probe", [job])
            if outcome.failures:
                raise DndxError(str(outcome.failures[0]))
            found: Found | None = outcome.results[0]
            return found
    return None


def _find(serialized: SerializedDenoiser, readers: list[PairReader], space: str) -> Found | None:
    count = math.ceil(_CROPS / len(readers))
    for size in _CROP_SIZES:
        if samples := [s for reader in readers for s in _samples(reader, space, count, size)]:
            break
    with serialized.opened() as network:
        assert isinstance(network, Network)
        return find_reading(network, space, samples) if samples else None


def _samples(reader: PairReader, space: str, count: int, size: int) -> Iterator[Sample]:
    size = size if space == "srgb" else size // 2 * max(reader.cfa.period)
    for crop in reader.choose(CropOptions(count, size)):
        pixels = reader.pixels(crop.box)
        truth = np.where(pixels.valid, pixels.truth, np.float32(np.nan))
        if min(truth.shape[1:]) < _LEAST_SIDE:
            continue
        if space == "srgb":
            assert reader.colour
            truth = reader.colour.render(truth)
        sigma = crop.sigma_srgb if space == "srgb" else crop.sigma
        sensor = reader.cfa, reader.capture.white_balance, reader.colour
        yield Sample(pixels.input(space), truth, reader.noise, sigma, *sensor)


def _seen_from(folder: Path, model: str) -> str:
    """The key `model` of a description in this folder."""
    if is_model_file(model):
        return Path(os.path.relpath(Path(model).expanduser(), folder)).as_posix()
    if file := named_file(model):
        return f"{Path(os.path.relpath(file, folder)).as_posix()}:{model.rpartition(':')[2]}"
    return model


def _mean(psnr: Array) -> float:
    return float(psnr.mean()) if np.isfinite(psnr).all() else math.nan
