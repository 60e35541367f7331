"""Run a denoiser over a DND folder, and write a submission."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dndx.cluster.jobs import Job, run_jobs
from dndx.denoisers.registry import Spec
from dndx.denoisers.user.loading import temporary_imports
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import DndxError, Failure, UsageError
from dndx.evaluation.protocol import DenoiserFault, DenoiserRunner, checked_spaces
from dndx.formats.dnd import DndImage, file_name, read_folder, read_submission, write_submission
from dndx.formats.mat import read_window
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.types import Array
from dndx.pipeline.output_folder import claim, local_folder
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec, denoiser_specs
from dndx.store.results import fingerprint
from dndx.writing import write_whole

logger = logging.getLogger(__name__)

_TOLERANCE = 1e-6  # what another order of float32 sums may change, relative to a crop's peak


@dataclass(frozen=True)
class Bundled:
    folder: Path
    files: list[Path]
    failures: list[Failure]


def bundle(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str],
    denoiser: Spec,
    *,
    space: str = "raw",
    device: str | None = None,
    version: str | None = None,
    force: bool = False,
) -> Bundled:
    """Denoise the crops of a DND folder, and write them as a submission.

    Parameters
    ----------
    folder : str or path
        The real DND, or a folder from `export`.
    out : str or path
        The folder to write. An image with a crop that fails gets no file.
    denoiser : denoiser
        What `dndx.denoisers.get` takes.
    space : {"raw", "vst", "srgb"}
        Where to apply it. The first two are for the raw track, and the last for the sRGB track.
    device, version : str, optional
        As in `benchmark`.
    force : bool
        Denoise anew. Otherwise a second run keeps the files of a denoiser that is unchanged.

    Returns
    -------
    Bundled
        The `folder`, its `files` and the `failures`.
    """
    source, target = local_folder(folder), local_folder(out)
    with temporary_imports():
        specs, spaces = denoiser_specs(denoiser, device, version), checked_spaces(space)
        if len(specs) != 1 or len(spaces) != 1:
            raise UsageError(
                "A bundle holds the results of one denoiser in one space. Give one of each."
            )
        return _bundle(source, target, specs[0], spaces[0], force)


def _bundle(source: Path, target: Path, spec: DenoiserSpec, space: str, force: bool) -> Bundled:
    images = read_folder(source)
    frames = {
        file_name(number): _Frame(source, number, image, space)
        for number, image in enumerate(images, 1)
        if space != "srgb" or image.colour
    }
    if not any(frame.path.exists() for frame in frames.values()):
        raise DndxError(
            f"{source} has no images for the space {space}. Copy them there, or choose another."
        )
    spec.check_loads()  # A model that cannot load must not cost the earlier files.
    keys = {name: fingerprint(spec.version, frame.key()) for name, frame in frames.items()}
    due = claim(target, keys, space=space, boxes=fingerprint([image.boxes for image in images]))
    kept = {name: frame for name, frame in frames.items() if name not in due}
    if force or (spec.version is None and not _gives_the_same(spec, kept, target)):
        for name in kept:
            (target / name).unlink()
        due = set(frames)
    elif kept:
        reason = spec.why_the_same if spec.version else "it gives the same on a crop of each"
        logger.info("Reused %d of the files of %s, as %s.", len(kept), spec.name, reason)
    jobs = [
        Job(str(frame.path), partial(_graph, spec, frame, target / name))
        for name, frame in frames.items()
        if name in due
    ]
    outcome, likely_faults = run_jobs("bundle", jobs), set()
    failures = outcome.failures
    for index, crops in outcome.results.items():
        for number, crop in enumerate(crops, 1):
            if crop.fault:
                item = f"{spec.name} on {jobs[index].name}, crop {number}"
                failures.append(Failure(item, crop.fault))
            likely_faults.add(crop.likely_fault)
    for fault in sorted(filter(None, likely_faults)):
        logger.warning("Likely fault: the output of %s %s.", spec.name, fault)
    return Bundled(target, [p for name in frames if (p := target / name).exists()], failures)


class _Denoised(NamedTuple):
    values: Array | None  # as a submission holds them
    fault: str | None = None
    likely_fault: str | None = None


class _Frame:
    """One image of the folder, in one space."""

    def __init__(self, folder: Path, number: int, image: DndImage, space: str) -> None:
        self.number, self.image, self.space = number, image, space
        self.path = (
            folder / ("images_srgb" if space == "srgb" else "images_raw") / file_name(number)
        )
        shared = np.tile(image.nlf, (len(image.cfa.channels), 1))
        self._noise = image.origin["nlf"] if image.origin else shared
        self._sigma = image.sigma_srgb if space == "srgb" else image.sigma_raw

    def key(self) -> str:
        stat = self.path.stat() if self.path.exists() else None
        stamp = stat and (stat.st_size, stat.st_mtime_ns)
        return fingerprint(self.space, stamp, self.image.boxes, self._noise, self._sigma)

    def denoise(self, serialized: SerializedDenoiser, index: int) -> _Denoised:
        is_raw, cfa = self.space != "srgb", self.image.cfa
        noisy = read_window(
            self.path, "Inoisy" if is_raw else "InoisySRGB", self.image.boxes[index]
        )
        given = cfa.split(noisy) if is_raw else noisy
        with serialized.opened() as denoiser:
            runner = DenoiserRunner(denoiser)
            try:
                result = runner.run(self.space, given, self._noise, self._sigma[index])
            except DenoiserFault as fault:
                logger.debug("The denoiser failed", exc_info=True)
                return _Denoised(None, str(fault))
        return _Denoised(cfa.merge(result) if is_raw else result, None, runner.likely_fault)

    def is_as_written(self, serialized: SerializedDenoiser, folder: Path) -> bool:
        """Whether the first crop comes out as the bundle in `folder` holds it."""
        written = read_submission(folder, self.number, self.image.boxes).crops
        now = self.denoise(serialized, 0).values
        if now is None or not written or isinstance(written[0], str):
            return False
        return bool(np.abs(now - written[0]).max() <= _TOLERANCE * np.abs(now).max())


def _gives_the_same(spec: DenoiserSpec, frames: Mapping[str, _Frame], folder: Path) -> bool:
    def graph(frame: _Frame) -> Delayed:
        return task("probe", _Frame.is_as_written, frame, spec.serialized, folder)

    outcome = run_jobs("probe", [Job(name, partial(graph, f)) for name, f in frames.items()])
    return not outcome.failures and all(outcome.results.values())


def _graph(spec: DenoiserSpec, frame: _Frame, path: Path) -> Delayed:
    indices = range(len(frame.image.boxes))
    crops = [task("denoise", _Frame.denoise, frame, spec.serialized, i) for i in indices]
    return task("write_bundle", _write, path, crops, frame.space != "srgb")


def _write(path: Path, crops: Sequence[_Denoised], is_raw: bool) -> list[_Denoised]:
    """The file is written if no crop has failed. The crops are returned without their values."""
    values = [crop.values for crop in crops if crop.values is not None]
    if len(values) == len(crops):
        write_whole(path, partial(write_submission, crops=values, is_raw=is_raw))
    return [crop._replace(values=None) for crop in crops]
