"""Run a denoiser over SIDD's raw blocks, and write the file that its benchmark takes."""

import base64
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from dndx.cluster.jobs import Job, run_jobs
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import DndxError, Failure, UsageError
from dndx.evaluation.denoise import estimated_noise
from dndx.evaluation.protocol import DenoiserFault, DenoiserRunner
from dndx.formats.mat import read_mat
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array
from dndx.pipeline.output_folder import local_folder
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec
from dndx.schema import PLANES
from dndx.sources.datasets import recognise
from dndx.sources.urls import find, locate
from dndx.writing import check_replaceable, write_whole

_SUBMISSION = "SubmitRaw.csv"
_BLOCKS = ("BenchmarkNoisyBlocksRaw.mat", "ValidationNoisyBlocksRaw.mat")


def blocks_file(source: str | os.PathLike[str]) -> Path | None:
    """`source` if it is a file of SIDD's noisy blocks, or the one that this folder holds."""
    path = Path(source).expanduser()
    found = [path] if path.name in _BLOCKS else [path / name for name in _BLOCKS]
    return next((file for file in found if file == path or file.is_file()), None)


def submission_file(out: str | os.PathLike[str]) -> Path:
    """`out` is a .csv file, or the folder for one."""
    path = Path(out).expanduser().absolute()
    return path if path.suffix.lower() == ".csv" else local_folder(out) / _SUBMISSION


def bundle_blocks(source: Path, target: Path, spec: DenoiserSpec, space: str) -> list[Failure]:
    """`target` is written only if no block fails, as the benchmark takes nothing less."""
    if space == "srgb":
        raise UsageError(f"{source} holds raw blocks. Choose the space raw or vst.")
    check_replaceable(target)
    images = read_mat(source, [source.stem]).get(source.stem)
    file = find(locate(source))
    entries, _ = (file and recognise({source.name: file})) or ([], [])
    if not (entries and isinstance(images, np.ndarray) and images.dtype.kind == "f"):
        raise DndxError(
            f"{source} has no real array {source.stem} of (image, block, y, x). Download it again."
        )
    spec.check_loads()

    def graph(blocks: Array, cfa: ColourFilter) -> Delayed:
        planes = [cfa.split(block) for block in np.nan_to_num(blocks).astype(np.float32)]
        # The file states no noise, and one block shows too few tones to estimate it from.
        noise = estimated_noise(xr.DataArray(np.concatenate(planes, axis=2), dims=PLANES).chunk())
        denoise = partial(task, "denoise", _denoised, spec.serialized, space, cfa, noise)
        return task("blocks", np.stack, [denoise(*block) for block in enumerate(planes, 1)])

    filters = [ColourFilter.parse(entry.overrides["cfa"]) for entry in entries[:: images.shape[1]]]
    jobs = [
        Job(f"{spec.name} on image {number}", partial(graph, blocks, cfa))
        for number, (blocks, cfa) in enumerate(zip(images, filters, strict=True), 1)
    ]
    outcome = run_jobs("bundle", jobs)
    if not outcome.failures:
        blocks = [block for image in outcome.results.values() for block in image]
        write_whole(target, partial(_write, blocks, images.dtype), make_folder=True)
    return outcome.failures


def _denoised(
    serialized: SerializedDenoiser,
    space: str,
    cfa: ColourFilter,
    noise: Array,
    number: int,
    planes: Array,
) -> Array:
    sigma = np.sqrt(noise_variance(planes, *noise.T[..., None, None]).mean(axis=(1, 2)))
    with serialized.opened() as denoiser:
        try:
            result = DenoiserRunner(denoiser, cfa, None).run(space, planes, noise, sigma)
        except DenoiserFault as fault:
            raise DenoiserFault(f"on block {number} it {fault}") from fault
    return cfa.merge(result).clip(0, 1)


def _write(blocks: Sequence[Array], dtype: np.dtype[np.floating], path: Path) -> None:
    with path.open("wb") as file:
        file.write(b"ID,BLOCK\n")
        for index, block in enumerate(blocks):
            file.write(b"%d,%s\n" % (index, base64.b64encode(block.astype(dtype).tobytes())))
