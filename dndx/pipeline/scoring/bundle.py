"""Run a denoiser over a DND folder, and write a submission."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from dndx.cluster.jobs import Job, run_jobs
from dndx.denoisers.user.serialization import SerializedDenoiser
from dndx.errors import DndxError, Failure, UsageError
from dndx.evaluation.protocol import DenoiserFault, DenoiserRunner, checked_spaces
from dndx.formats.dnd import DndImage, file_name, read_folder, write_submission
from dndx.formats.mat import read_window
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.compile import Array
from dndx.pipeline.output_folder import claim, local_folder
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec, Spec, denoiser_specs
from dndx.store.results import fingerprint
from dndx.writing import write_whole

logger = logging.getLogger(__name__)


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
    force: bool = False,
) -> Bundled:
    """Denoise the crops of a DND folder, the real one or one from `export`, into the folder `out`.

    The spaces "raw" and "vst" make a submission to the raw track, and "srgb" one to the sRGB
    track. An image with a crop that fails gets no file. A second run does only what is missing or
    changed, unless `force` is given.
    """
    source, target = local_folder(folder), local_folder(out)
    entered, spaces = denoiser_specs(denoiser), checked_spaces(space)
    if len(entered) != 1 or len(spaces) != 1:
        raise UsageError(
            "A bundle holds the results of one denoiser in one space. Give one of each."
        )
    images = read_folder(source)
    frames = {
        file_name(number): _Frame(source, number, image, spaces[0])
        for number, image in enumerate(images, 1)
        if spaces[0] != "srgb" or image.colour
    }
    if not any(frame.path.exists() for frame in frames.values()):
        raise DndxError(
            f"{source} has no images for the space {space}. Copy them there, or choose another."
        )
    keys = {name: fingerprint(entered[0].version, frame.key()) for name, frame in frames.items()}
    due = claim(target, keys, space=spaces[0], boxes=fingerprint([image.boxes for image in images]))
    jobs = [
        Job(str(frame.path), partial(_graph, entered[0], frame, target / name))
        for name, frame in frames.items()
        if force or name in due
    ]
    outcome = run_jobs("bundle", jobs)
    entered[0].settle()
    failures = outcome.failures + [
        Failure(f"{entered[0].name} on {jobs[index].name}, crop {number}", fault)
        for index, faults in outcome.results.items()
        for number, fault in faults.items()
    ]
    return Bundled(target, [p for name in frames if (p := target / name).exists()], failures)


class _Frame:
    """One image of the folder, in one space."""

    def __init__(self, folder: Path, number: int, image: DndImage, space: str) -> None:
        self.image, self.space = image, space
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

    def denoise(self, serialized: SerializedDenoiser, index: int) -> Array | str:
        """The crop as a submission holds it, or what went wrong."""
        is_raw, cfa = self.space != "srgb", self.image.cfa
        noisy = read_window(
            self.path, "Inoisy" if is_raw else "InoisySRGB", self.image.boxes[index]
        )
        given = cfa.split(noisy) if is_raw else noisy
        with serialized.opened() as denoiser:
            try:
                result = DenoiserRunner(denoiser).run(
                    self.space, given, self._noise, self._sigma[index]
                )
            except DenoiserFault as fault:
                logger.debug("The denoiser failed", exc_info=True)
                return str(fault)
        return cfa.merge(result) if is_raw else result


def _graph(spec: DenoiserSpec, frame: _Frame, path: Path) -> Delayed:
    indices = range(len(frame.image.boxes))
    crops = [task("denoise", _Frame.denoise, frame, spec.serialized, i) for i in indices]
    return task("write_bundle", _write, path, crops, frame.space != "srgb")


def _write(path: Path, crops: Sequence[Array | str], is_raw: bool) -> dict[int, str]:
    """The faults by crop; the file is written if there are none."""
    faults = {number: crop for number, crop in enumerate(crops, 1) if isinstance(crop, str)}
    if faults:
        path.unlink(missing_ok=True)
    else:
        write_whole(
            path, partial(write_submission, crops=list(map(np.asarray, crops)), is_raw=is_raw)
        )
    return faults
