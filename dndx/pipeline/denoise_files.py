"""Denoise raw files or a store's frames, and write them as DNG files or NumPy arrays."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dndx.calibration.noise_argument import Noise, lazy_noise, noise_for
from dndx.calibration.records import CameraNoise
from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.cluster.progress import Ticks
from dndx.denoisers.registry import Spec
from dndx.denoisers.user.loading import temporary_imports
from dndx.errors import DndxError, Failure, UsageError
from dndx.evaluation.crops import on_sensor
from dndx.evaluation.denoise import (
    Sensor,
    denoised_blocks,
    estimated_noise,
    tile_grid,
    tiling_options,
)
from dndx.formats.dng import write_dng
from dndx.graphs.blocks import Blocks, block_grid, map_blocks
from dndx.graphs.frames import Frame, Reader, ResidentFrame
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.limits import check_limits
from dndx.pipeline.output_folder import file_stems, local_folder
from dndx.pipeline.scoring.denoiser_specs import denoiser_specs
from dndx.pipeline.scoring.export_writers import dng_tags, fine_counts
from dndx.records.printing import short_repr
from dndx.schema import PLANES
from dndx.sources import urls
from dndx.sources.entry import SourceFrame
from dndx.sources.listing import list_source
from dndx.sources.read import read_capture
from dndx.store.captures import read_captures
from dndx.store.frames import CaptureFrame, pair_frame
from dndx.store.groups import METADATA, ZARR2_GROUP
from dndx.store.labels import filter_labels, labelled_frames, select
from dndx.store.noise import read_noise
from dndx.store.pairs import read_pairs
from dndx.store.store import Store
from dndx.writing import write_whole

logger = logging.getLogger(__name__)

FORMATS = ("dng", "npy")
_NO_ISO = 0  # Estimating a frame's noise needs none.


@dataclass(frozen=True)
class DenoiseResult:
    """What `denoise_files` returns: the `files` that it wrote, and the frames that failed."""

    files: list[Path]
    failures: list[Failure]

    __repr__ = short_repr


@dataclass(frozen=True)
class _Input:
    scene: str
    name: str
    url: str  # of its raw file
    pixels: CaptureFrame | SourceFrame
    capture: Capture | None = None  # of a raw file, it is known once that is decoded

    @property
    def label(self) -> str:
        return self.url or self.name


def denoise_files(
    source: str | os.PathLike[str],
    out: str | os.PathLike[str],
    denoiser: Spec,
    *,
    format: str | None = None,
    noise: Noise | None = None,
    amplify: float = 1.0,
    space: str | None = None,
    device: str | None = None,
    margin: int | None = None,
    force: bool = False,
    **filters: Any,
) -> DenoiseResult:
    """Denoise whole frames, and write each to a file. The workers read and write them.

    Parameters
    ----------
    source : str or path
        A raw file, a folder of them, a catalog, or a store. Of a store that has pairs, their
        noisy frames are taken, unless `name` or `role` asks for others.
    out : str or path
        A .dng or .npy file for one frame, or a folder.
    denoiser : denoiser
        What `dndx.denoisers.get` takes.
    format : {"dng", "npy"}, optional
        Of the files in a folder; by default DNG. An array is float32 (channel, y, x).
    noise : optional
        As in `denoise`, or a store whose calibration to use. By default that of `source`, if it is
        a store. Where there is none, the noise is estimated from the frame.
    amplify : float
        Multiply the frames by this first, as low-light networks expect. The files stay so bright.
    space, device, margin : optional
        As in `denoise`.
    force : bool
        Replace files that exist. Otherwise each is a failure, and is left as it is.
    **filters
        For a store, those of `open_captures`, such as `camera`, `scene`, `iso` and `name`.

    Returns
    -------
    DenoiseResult
        The `files` and the `failures`.
    """
    check_limits(amplify=amplify)
    store = _as_store(source)
    frames, failures = (_stored(store, filters), []) if store else _listed(source, filters)
    paths = _paths(out, format, frames)
    calibrated = store if noise is None else _as_store(noise)
    noise, cameras = (None, read_noise(calibrated)) if calibrated else (noise, {})
    sources, due = {frame.url for frame in frames}, {}
    for frame, path in zip(frames, paths, strict=True):
        if reason := _why_taken(path, force, sources):
            failures.append(Failure(frame.label, reason))
        else:
            due[path] = frame

    def graph(path: Path, known_noise: tuple[Delayed, str] | None) -> Delayed:
        capture = captures[path]
        frame = _frame(due[path], capture)
        beta, origin = known_noise or (_estimated(frame, capture), "estimated from the frame")
        sensor = Sensor(capture.colour_filter, capture.white_balance)
        blocks = denoised_blocks(frame, sensor, spec.serialized, *tiling, beta, ticks, amplify)
        path.parent.mkdir(parents=True, exist_ok=True)
        return task("write", _write, path.absolute(), capture, blocks, beta, origin)

    with temporary_imports():
        (spec,) = denoiser_specs([denoiser], device)
        spec.check_loads()
        tiling, jobs = tiling_options(spec.denoiser, space, margin), {}
        captures = _captures(due, failures)
        ticks = Ticks(sum(len(row) for c in captures.values() for row in tile_grid(c.shape)))
        for path, capture in captures.items():
            try:
                known = _known_noise(capture, noise, cameras)
                jobs[path] = Job(due[path].label, partial(graph, path, known))
            except UsageError:
                raise
            except DndxError as error:
                failures.append(Failure(due[path].label, str(error)))
        outcome = run_jobs("denoise", list(jobs.values()), ticks=ticks)
    for note in outcome.results.values():
        logger.info("%s", note)
    files = [path for index, path in enumerate(jobs) if index in outcome.results]
    return DenoiseResult(files, failures + outcome.failures)


def _as_store(source: object) -> Store | None:
    if not isinstance(source, str | os.PathLike):
        return source if isinstance(source, Store) else None
    url = urls.locate(source)
    is_store = urls.is_folder(url) and any(urls.find(f"{url}/{n}") for n in (METADATA, ZARR2_GROUP))
    return Store.open(source) if is_store else None


def _stored(store: Store, filters: Mapping[str, Any]) -> list[_Input]:
    pairs = {pair.noisy.group: pair for pair in read_pairs(store)}

    def pixels(capture: Capture) -> CaptureFrame:
        pair = pairs.get(capture.group)  # whose truth may have been made without the dark pattern
        return pair_frame(store, pair, capture) if pair else CaptureFrame(store, capture)

    is_named = filters.get("name") or filters.get("role")
    noisy = [] if is_named else [pair.noisy for pair in pairs.values()]
    if not (captures := noisy or read_captures(store)):
        raise DndxError(f"{store} has no captures yet. Add some with `dndx ingest`.")
    where = f"the {'noisy frames' if noisy else 'captures'} in {store}"
    chosen = select(captures, filter_labels, filters, where)
    return [_Input(c.scene, c.name, c.source, pixels(c), c) for c in chosen]


def _listed(
    source: str | os.PathLike[str], filters: Mapping[str, Any]
) -> tuple[list[_Input], list[Failure]]:
    if given := [name for name, value in filters.items() if value is not None]:
        raise UsageError(f"{source} is no store, so its frames cannot be chosen by {given[0]}.")
    listing = list_source(source)
    entries = [replace(e, defaults={"iso": _NO_ISO} | e.defaults) for e in listing.entries]
    return [_Input(e.scene or "", e.name, e.file.url, e) for e in entries], list(listing.failures)


def _paths(out: str | os.PathLike[str], format: str | None, frames: list[_Input]) -> list[Path]:
    if format not in (None, *FORMATS):
        raise UsageError(f"There is no format {format!r}. Choose dng or npy.")
    suffix = Path(out).suffix.lower().removeprefix(".")
    if suffix in ("tif", "tiff", "png", "jpg", "jpeg", "zarr"):
        raise UsageError(f"{out} cannot be written. Name a .dng or .npy file, or a folder.")
    if suffix not in FORMATS:
        stems = file_stems([(frame.scene, frame.name) for frame in frames])
        return [local_folder(out) / f"{stem}_denoised.{format or 'dng'}" for stem in stems]
    if len(frames) != 1 or format not in (None, suffix):
        raise UsageError(
            f"{out} takes one frame as {suffix}, not {len(frames)} as {format or suffix}. Name a "
            "folder, or choose one frame."
        )
    return [local_folder(os.fspath(out).removesuffix(Path(out).name) or ".") / Path(out).name]


def _why_taken(path: Path, force: bool, sources: set[str]) -> str | None:
    if not path.exists():
        return None
    if any(Path(url).is_file() and path.samefile(url) for url in sources):
        return f"{path} is one of the frames to denoise. Name another file."
    return None if force else f"{path} exists, and was left as it is. Give --force to replace it."


def _captures(frames: Mapping[Path, _Input], failures: list[Failure]) -> dict[Path, Capture]:
    """A graph needs its frame's size, so raw files are first decoded for that alone."""
    unknown = [path for path, frame in frames.items() if frame.capture is None]
    jobs = [
        Job(frames[p].label, partial(task, "read", _capture, frames[p].pixels)) for p in unknown
    ]
    outcome = run_jobs("read", jobs)
    failures += outcome.failures
    decoded = {unknown[index]: capture for index, capture in outcome.results.items()}
    for capture in decoded.values():
        for warning in capture.details.warnings:
            logger.warning("%s %s", capture.source, warning)
    return {
        p: capture for p, frame in frames.items() if (capture := frame.capture or decoded.get(p))
    }


def _capture(entry: SourceFrame) -> Capture:
    return read_capture(entry)[0]


def _labelled(capture: Capture, planes: Any) -> xr.DataArray:
    return xr.DataArray(planes, labelled_frames([capture], "frame").isel(frame=0).coords, PLANES)


def _known_noise(
    capture: Capture, noise: Noise | None, cameras: Mapping[str, CameraNoise]
) -> tuple[Delayed, str] | None:
    """β as (channel, 2), and where it is from."""
    camera = cameras.get(capture.camera)
    if noise is not None:
        frame = _labelled(capture, np.broadcast_to(np.float32(0), capture.shape))
        return lazy_noise(noise_for(frame, noise), frame), "as given"
    if camera and capture.iso in camera.isos:
        return camera.of(capture), "from the calibration"
    return None


def _frame(source: _Input, capture: Capture) -> Frame:
    if isinstance(source.pixels, CaptureFrame):
        return source.pixels
    return ResidentFrame(capture.shape, task("read", _decoded, source.pixels), 0)


def _estimated(frame: Frame, capture: Capture) -> Delayed:
    grid = block_grid(capture.shape, capture.colour_filter.period)
    planes = map_blocks("noise", _read, grid, [frame]).as_array(capture.shape[0])
    active = capture.active_area.within(Box.whole(capture.shape))
    return estimated_noise(_labelled(capture, planes)[active])


def _read(box: Box, readers: list[Reader]) -> Array:
    return readers[0].read(box)


@dataclass(frozen=True)
class _DecodedFrame:
    capture: Capture
    counts: Array

    def __sizeof__(self) -> int:
        return self.counts.nbytes

    def read(self, box: Box) -> Array:
        return self.capture.normalise(self.counts[box.within(Box.whole(self.counts.shape))])


def _decoded(entry: SourceFrame) -> list[_DecodedFrame]:
    return [_DecodedFrame(*read_capture(entry))]


def _write(path: Path, capture: Capture, blocks: Blocks, beta: Array, origin: str) -> str:
    """Returns what to tell of the noise."""
    write = _write_dng if path.suffix.lower() == ".dng" else _write_npy
    rows = [[block.values for block in row] for row in blocks.in_rows()]
    write_whole(path, partial(write, capture, rows), force=True)
    beta1, beta2 = beta.mean(axis=0)
    return f"{capture.name}: β1 {beta1:.3g} and β2 {beta2:.3g}, {origin}."


def _write_npy(capture: Capture, rows: list[list[Array]], path: Path) -> None:
    with path.open("wb") as file:  # Given a name, NumPy would add to it.
        np.save(file, np.block(rows))


def _write_dng(capture: Capture, rows: list[list[Array]], path: Path) -> None:
    cfa, tags = capture.colour_filter, dng_tags(capture)
    if capture.active_area != Box.whole(capture.shape):
        tags = replace(tags, active_area=on_sensor(capture.active_area, cfa.period))
    write_dng(path, np.block([[cfa.merge(fine_counts(b)) for b in row] for row in rows]), tags)
