"""Check each file of a bundle in a task of its own, and score it where there is a truth."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from dndx.errors import DndxError, Failure
from dndx.evaluation.crops import Crop
from dndx.formats.dnd_bundle import file_name, read_submission
from dndx.graphs.tasks import task
from dndx.kernels.boxes import Box
from dndx.kernels.types import Array
from dndx.pipeline.crops import PairReader
from dndx.pipeline.jobs import Job, run_jobs
from dndx.pipeline.out_folder import read_ledger
from dndx.pipeline.samples import sample
from dndx.store.groups import fingerprint
from dndx.store.score_sheets import Row

# An image's boxes, its pair if it is to be scored, and whether it has colour data.
Image = tuple[tuple[Box, ...], PairReader | None, bool]


@dataclass
class Marked:
    """What became of one image. `baseline` has the rows of the noisy input."""

    is_raw: bool | None
    failures: list[Failure]
    crops: tuple[Crop, ...] = ()
    rows: dict[Box, Row] = field(default_factory=dict)
    baseline: dict[Box, Row] = field(default_factory=dict)
    sample: tuple[Box, Array] | None = None


def mark_bundle(
    folder: Path, images: Sequence[Image]
) -> tuple[str, dict[int, Marked], list[Failure]]:
    """The space that the bundle's denoiser was applied on, each image by its index, all faults."""
    ledger = read_ledger(folder)
    if ledger.get("boxes") not in (None, fingerprint([boxes for boxes, *_ in images])):
        raise DndxError(
            f"{folder} was made from a DND folder with other images or crops. Name that folder "
            "with --folder, or make the bundle again."
        )
    jobs = [
        Job(
            str(folder / file_name(number)),
            partial(task, "score", _mark, folder, number, boxes, reader),
        )
        for number, (boxes, reader, _) in enumerate(images, 1)
    ]
    outcome = run_jobs("score", jobs)
    tracks = [marked.is_raw for marked in outcome.results.values()]
    is_raw = tracks.count(True) >= tracks.count(False)
    marks, failures = {}, outcome.failures
    for index, marked in outcome.results.items():
        if not is_raw and not images[index][2]:  # without colour data it has no sRGB to submit
            continue
        if marked.is_raw not in (is_raw, None):
            reason = (
                f"israw is {marked.is_raw}, unlike in the other files. Bundle each track alone."
            )
            marked.failures.append(Failure(jobs[index].name, reason))
            marked.rows, marked.sample = dict.fromkeys(marked.rows, Row(fault=reason)), None
        marks[index] = marked
        failures += marked.failures
    for path in sorted(folder.glob("[0-9][0-9][0-9][0-9].mat")):
        if not 1 <= int(path.stem) <= len(images):
            reason = f"there are only {len(images)} images. Remove it, or check the DND folder."
            failures.append(Failure(str(path), reason))
    # The format knows only the track; `dndx bundle` leaves a note of the transform.
    return ("vst" if ledger.get("space") == "vst" else "raw") if is_raw else "srgb", marks, failures


def _mark(folder: Path, number: int, boxes: tuple[Box, ...], reader: PairReader | None) -> Marked:
    path, submitted = folder / file_name(number), read_submission(folder, number, boxes)
    marked = Marked(submitted.is_raw, [Failure(str(path), fault) for fault in submitted.faults])
    for index, fault in enumerate(submitted.crops, 1):
        if isinstance(fault, str):
            marked.failures.append(Failure(f"{path}, crop {index}", fault))
    if reader is None:
        return marked
    space, estimates = "srgb" if submitted.is_raw is False else "raw", submitted.crops
    if not estimates or (space == "srgb" and reader.colour is None):
        estimates = ["not in the bundle"] * len(boxes)
    for box, estimate in zip(boxes, estimates, strict=True):
        pixels = reader.pixels(box)
        crop = pixels.measure(box, reader.noise, reader.noise_error)
        marked.crops += (crop,)
        marked.baseline[box] = Row(pixels.score("raw", pixels.noisy, crop), 0.0)
        if isinstance(estimate, str):
            marked.rows[box] = Row(fault=estimate)
            continue
        values = reader.cfa.split(estimate) if space == "raw" else estimate
        marked.rows[box] = Row(pixels.score(space, values, crop))
        if box == boxes[0]:
            marked.sample = sample(reader, box, pixels, space, values)
    return marked
