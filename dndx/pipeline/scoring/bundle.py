"""Run a denoiser over a DND folder or a published data set, and write a submission."""

from __future__ import annotations

import logging
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dndx.cluster.jobs import Job, run_jobs
from dndx.denoisers.registry import Spec
from dndx.denoisers.user.loading import temporary_imports
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import DndxError, Failure, UsageError
from dndx.evaluation.protocol import DenoiserFault, DenoiserRunner, checked_spaces, result_space
from dndx.formats.archive import write_zip
from dndx.formats.dnd import file_name, read_submission, write_submission
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.types import Array
from dndx.pipeline.output_folder import LEDGER, local_folder, prepare_folder, read_ledger
from dndx.pipeline.scoring.bundle_inputs import NoisyImage, read_inputs
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec, denoiser_specs
from dndx.pipeline.scoring.sidd import blocks_file, bundle_blocks, submission_file
from dndx.records.fields import to_json
from dndx.records.printing import short_repr
from dndx.store.results import fingerprint
from dndx.writing import check_replaceable, make_folders, write_whole

logger = logging.getLogger(__name__)

_TOLERANCE = 1e-6  # what another order of float32 sums may change, relative to a crop's peak


@dataclass(frozen=True)
class BundleResult:
    folder: Path
    files: list[Path]
    failures: list[Failure]

    __repr__ = short_repr


@temporary_imports()
def bundle(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str],
    denoiser: Spec,
    *,
    space: str = "raw",
    device: str | None = None,
    version: str | None = None,
    force: bool = False,
) -> BundleResult:
    """Denoise the crops of a published data set or a DND folder, and write them as a submission.

    Parameters
    ----------
    folder : path or URL
        The `data.zarr` that `publish` wrote, the real DND, or a folder from `export`. Or SIDD's
        BenchmarkNoisyBlocksRaw.mat, for which `out` gets SubmitRaw.csv.
    out : str or path
        The zip file to write, or else a folder. An image with a crop that fails gets no file.
    denoiser : denoiser
        What `dndx.denoisers.get` takes.
    space : {"raw", "vst", "srgb"}
        Where to apply it. The first two are for the raw track, and the last for the sRGB track.
    device, version : str, optional
        As in `benchmark`.
    force : bool
        Denoise anew. Otherwise a second run into a folder keeps the files
        of a denoiser that is unchanged.

    Returns
    -------
    BundleResult
        The `folder` or the zip file, the `files` in it and the `failures`.
    """
    specs, spaces = denoiser_specs(denoiser, device, version), checked_spaces(space)
    if len(specs) != 1 or len(spaces) != 1:
        raise UsageError(
            "A bundle holds the results of one denoiser in one space. Give one of each."
        )
    (spec,), (space,) = specs, spaces
    if result_space(spec.denoiser, *spec.spaces_among(spaces)) != space:
        raise UsageError(f"{spec.name} turns raw into sRGB, for which DND has no track.")
    if blocks := blocks_file(folder):
        failures = bundle_blocks(blocks, file := submission_file(out), spec, space)
        return BundleResult(file.parent, [] if failures else [file], failures)
    inputs, export = read_inputs(folder, space)
    images = {
        file_name(number): _Image(number, noisy, space)
        for number, noisy in enumerate(inputs, 1)
        if space != "srgb" or noisy.colour
    }
    if not any(image.noisy.stamp for image in images.values()):
        raise DndxError(
            f"{folder} has no images for the space {space}. Copy them there, or choose another."
        )
    boxes = fingerprint([noisy.boxes for noisy in inputs])
    notes = {"space": space, "boxes": boxes, "export": to_json(export)}
    if Path(out).suffix.lower() != ".zip":
        return _fill(local_folder(out), spec, images, notes, force)
    path = local_folder(os.fspath(out).removesuffix(Path(out).name) or ".") / Path(out).name
    check_replaceable(path)
    make_folders(path.parent)
    with tempfile.TemporaryDirectory(prefix=".bundling-", dir=path.parent) as scratch:
        made = _fill(Path(scratch), spec, images, notes, force)
        if made.files:
            write_whole(path, partial(write_zip, [*made.files, made.folder / LEDGER]))
    return BundleResult(path, [path / file.name for file in made.files], made.failures)


def _fill(
    target: Path,
    spec: DenoiserSpec,
    images: Mapping[str, _Image],
    notes: Mapping[str, Any],
    force: bool,
) -> BundleResult:
    spec.check_loads()  # A model that cannot load must not cost the earlier files.
    ledger = read_ledger(target)
    stored = [str(ledger["version"])] if "version" in ledger else []
    spec.find_version(stored, partial(_probes, spec, images, target, ledger))
    keys = {name: image.key(spec.version) for name, image in images.items()}
    notes = {**notes, "version": spec.version}
    if force:
        prepare_folder(target, {}, **notes)
    due = prepare_folder(target, keys, **notes)
    if kept := len(keys) - len(due):
        logger.info("Reused %d of the files of %s, as %s.", kept, spec.name, spec.why_the_same)
    jobs = [
        Job(image.noisy.label, partial(_graph, spec, image, target / name), faults=_first_fault)
        for name, image in images.items()
        if name in due
    ]
    outcome = run_jobs("bundle", jobs)
    failures = outcome.failures
    for index, crops in outcome.results.items():
        for number, crop in enumerate(crops, 1):
            if crop.fault:
                item = f"{spec.name} on {jobs[index].name}, crop {number}"
                failures.append(Failure(item, crop.fault))
    return BundleResult(target, [p for name in images if (p := target / name).exists()], failures)


class _Denoised(NamedTuple):
    values: Array | None  # as a submission holds them
    fault: str | None = None


@dataclass(frozen=True)
class _Image:
    number: int
    noisy: NoisyImage
    space: str

    def key(self, version: str | None) -> str:
        """Of all that its file in the bundle is made from."""
        noisy = self.noisy
        return fingerprint(version, self.space, noisy.stamp, noisy.boxes, noisy.noise, noisy.sigma)

    def denoise(self, serialized: SerializedDenoiser, index: int) -> _Denoised:
        noisy, cfa, colour = self.noisy, self.noisy.cfa, self.noisy.colour
        given = noisy.read(noisy.boxes[index])
        with serialized.opened() as denoiser:
            runner = DenoiserRunner(denoiser, cfa, colour.white_balance if colour else None)
            try:
                result = runner.run(self.space, given, noisy.noise, noisy.sigma[index])
            except DenoiserFault as fault:
                logger.debug("The denoiser failed", exc_info=True)
                return _Denoised(None, str(fault))
        return _Denoised(result if self.space == "srgb" else cfa.merge(result))

    def is_as_written(self, serialized: SerializedDenoiser, folder: Path) -> bool:
        """Whether the first crop comes out as the bundle in `folder` holds it."""
        written = read_submission(folder, self.number, self.noisy.boxes).crops
        now = self.denoise(serialized, 0).values
        if now is None or not written or isinstance(written[0], str):
            return False
        return bool(np.abs(now - written[0]).max() <= _TOLERANCE * np.abs(now).max())


def _probes(
    spec: DenoiserSpec, images: Mapping[str, _Image], folder: Path, ledger: Mapping[str, Any]
) -> list[Job]:
    """One for each file that would be kept."""

    def graph(image: _Image) -> Delayed:
        return task("probe", _Image.is_as_written, image, spec.serialized, folder)

    return [
        Job(name, partial(graph, image))
        for name, image in images.items()
        if ledger["files"].get(name) == image.key(ledger["version"]) and (folder / name).exists()
    ]


def _graph(spec: DenoiserSpec, image: _Image, path: Path) -> Delayed:
    indices = range(len(image.noisy.boxes))
    crops = [task("denoise", _Image.denoise, image, spec.serialized, i) for i in indices]
    return task("write_bundle", _write, path, crops, image.space != "srgb")


def _first_fault(crops: Sequence[_Denoised]) -> str | None:
    return next((crop.fault for crop in crops if crop.fault), None)


def _write(path: Path, crops: Sequence[_Denoised], is_raw: bool) -> list[_Denoised]:
    """The file is written if no crop has failed. The crops are returned without their values."""
    values = [crop.values for crop in crops if crop.values is not None]
    if len(values) == len(crops):
        write_whole(path, partial(write_submission, crops=values, is_raw=is_raw))
    return [crop._replace(values=None) for crop in crops]
