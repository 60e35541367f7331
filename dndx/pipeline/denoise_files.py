"""Denoise raw files or a store's frames, and write them as DNG files or NumPy arrays."""

from __future__ import annotations

import itertools
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from dndx.calibration.noise_argument import Noise, lazy_noise, noise_for
from dndx.calibration.records import CameraNoise
from dndx.capture import Capture
from dndx.cluster.jobs import Job, active_client, run_jobs
from dndx.cluster.progress import Ticks
from dndx.denoisers.registry import Spec
from dndx.denoisers.user.loading import temporary_imports
from dndx.errors import DndxError, Failure, UsageError, first_few
from dndx.evaluation.denoise import (
    Denoised,
    Sensor,
    denoised_blocks,
    estimated_noise,
    nearest_filled,
    tiling_options,
)
from dndx.graphs.blocks import Blocks, block_grid, map_blocks
from dndx.graphs.frames import DirectFrame, Frame, Reader, ResidentFrame
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.limits import check_limits
from dndx.pipeline.calibrate.darks import make_patterns
from dndx.pipeline.calibrate.inputs import ChosenDarks, choose_darks
from dndx.pipeline.denoised_dng import SourceTags, as_counts, write_denoised_dng
from dndx.pipeline.output_folder import file_stems, local_folder
from dndx.pipeline.scoring.denoiser_specs import denoiser_specs
from dndx.pipeline.truth.darks import subtraction
from dndx.records.printing import short_repr
from dndx.schema import PLANES
from dndx.sources import urls
from dndx.sources.entry import SourceFrame
from dndx.sources.listing import Source, list_source
from dndx.sources.read import read_capture, read_checksum
from dndx.store.captures import read_captures
from dndx.store.frames import CaptureFrame, pair_frame
from dndx.store.groups import METADATA, ZARR2_GROUP
from dndx.store.labels import filter_labels, labelled_frames, select
from dndx.store.noise import read_noise
from dndx.store.pairs import read_pairs
from dndx.store.store import Store
from dndx.store.truth_options import DEFAULTS, remembered_options
from dndx.writing import check_replaceable, flush, remove_own, write_whole

logger = logging.getLogger(__name__)

FORMATS = ("dng", "npy")
_NO_ISO = 0  # Estimating a frame's noise needs none.
_STEPS = 100  # of progress, for each frame: its size is known only once it is decoded


@dataclass(frozen=True)
class DenoiseResult:
    """What `denoise_files` returns: the `files` that it wrote, and the frames that failed."""

    files: list[Path]
    failures: list[Failure]

    __repr__ = short_repr


@dataclass(frozen=True)
class _Pixels(DirectFrame):
    """A frame's intensities, with NaN where its file marks bad pixels."""

    capture: Capture
    counts: CaptureFrame | Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.capture.shape

    def __sizeof__(self) -> int:
        return self.counts.nbytes if isinstance(self.counts, np.ndarray) else 0

    def read(self, box: Box) -> Array:
        if isinstance(self.counts, CaptureFrame):
            values = self.counts.less_darks(as_shot := self.counts.as_shot(box), box)
        else:
            values = as_shot = self.capture.normalise(
                self.counts[box.within(Box.whole(self.shape))]
            )
        if self.capture.details.bad_pixels:
            values[self.capture.bad_pixel_mask(box, as_shot)] = np.nan
        return values


@dataclass(frozen=True)
class _Input:
    scene: str
    name: str
    url: str  # of its raw file
    pixels: _Pixels | SourceFrame

    @property
    def label(self) -> str:
        return self.url or self.name


def denoise_files(
    source: Source,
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
        noisy frames are taken, unless `name` or `role` asks for others. A calibrated store's dark
        frames and measured black level are taken off, paired or not.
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
        Also replace files that dndx did not write, or that were changed since. Otherwise each is
        a failure, and is left as it is.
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

    wrong_calls: list[UsageError] = []

    def graph(path: Path) -> Delayed:
        if wrong_calls:
            raise wrong_calls[0]
        capture, frame = _opened(due[path].pixels)
        try:
            known = _known_noise(capture, noise, cameras)
        except UsageError as error:
            wrong_calls.append(error)
            raise
        beta, origin = known or (_estimated(frame, capture), "estimated from the frame")
        sensor = Sensor(capture.colour_filter, capture.white_balance)
        blocks = denoised_blocks(frame, sensor, spec.serialized, where, reach, beta, amplify)
        path.parent.mkdir(parents=True, exist_ok=True)
        file = _File(path.absolute(), capture, amplify, force)
        entry = due[path].pixels
        tags = task("tags", _source_tags, file, entry if isinstance(entry, SourceFrame) else None)
        return task("write", _write, file, _encoded(blocks, file, ticks), tags, beta, origin)

    ticks = Ticks(_STEPS * len(due))
    with temporary_imports():
        (spec,) = denoiser_specs([denoiser], device)
        spec.check_loads()
        where, reach = tiling_options(spec.denoiser, space, margin)
        jobs = [Job(frame.label, partial(graph, path)) for path, frame in due.items()]
        outcome = run_jobs("denoise", jobs, ticks=ticks)
    if wrong_calls:
        raise wrong_calls[0]
    for note, warning in outcome.results.values():
        logger.info("%s", note)
        if warning:
            logger.warning("%s", warning)
    files = [path for index, path in enumerate(due) if index in outcome.results]
    return DenoiseResult(files, failures + outcome.failures)


def _as_store(source: object) -> Store | None:
    if not isinstance(source, str | os.PathLike):
        return source if isinstance(source, Store) else None
    url = urls.locate(source)
    is_store = urls.is_folder(url) and any(urls.find(f"{url}/{n}") for n in (METADATA, ZARR2_GROUP))
    return Store.open(source) if is_store else None


def _stored(store: Store, filters: Mapping[str, Any]) -> list[_Input]:
    pairs = {pair.noisy.group: pair for pair in read_pairs(store)}
    is_named = filters.get("name") or filters.get("role")
    noisy = [] if is_named else [pair.noisy for pair in pairs.values()]
    if not (captures := noisy or read_captures(store)):
        raise DndxError(f"{store} has no captures yet. Add some with `dndx ingest`.")
    where = f"the {'noisy frames' if noisy else 'captures'} in {store}"
    chosen = select(captures, filter_labels, filters, where)
    frames = _less_darks(store, [c for c in chosen if c.group not in pairs])
    frames |= {c: pair_frame(store, pairs[c.group], c) for c in chosen if c.group in pairs}
    return [_Input(c.scene, c.name, c.source, _Pixels(c, frames[c])) for c in chosen]


def _less_darks(store: Store, captures: list[Capture]) -> dict[Capture, CaptureFrame]:
    """What would come off these captures in a pair comes off: dark patterns, and the black."""
    frames = {capture: CaptureFrame(store, capture) for capture in captures}
    if not captures or not remembered_options(store).filled_from(DEFAULTS).subtract_darks:
        return frames
    shots, cameras = [c for c in captures if c.role not in ("dark", "truth")], read_noise(store)
    chosen, patterns = _darks_of(store, shots), store.entries("darks")
    for capture in shots:
        if camera := cameras.get(capture.camera):
            taken = subtraction(capture, camera, chosen, patterns)
            frames[capture] = CaptureFrame(store, capture, taken.patterns, taken.black)
    return frames


def _darks_of(store: Store, shots: list[Capture]) -> ChosenDarks:
    """A store keeps only the patterns that its pairs use, so others are made now."""
    chosen = ChosenDarks(choose_darks(read_captures(store), shots), set(shots))

    def lacking() -> set[Capture]:
        stored = store.entries("darks").keys()
        return {shot for shot in shots if chosen.of(shot).patterns.keys() - stored}

    try:
        with store.writing() if lacking() else nullcontext():
            failures = make_patterns(store, chosen)
        cause = str(failures[0]) if failures else "Run `dndx calibrate` first."
    except DndxError as error:  # The store cannot be written, and may still be read.
        cause = str(error)
    if left := lacking():
        labels = first_few(sorted(shot.label for shot in left))
        logger.warning("The dark frames are not taken off %s. %s", labels, cause)
    return replace(chosen, sets={c: darks for c, darks in chosen.sets.items() if c not in left})


def _listed(source: Source, filters: Mapping[str, Any]) -> tuple[list[_Input], list[Failure]]:
    if given := [name for name, value in filters.items() if value is not None]:
        raise UsageError(f"The source is no store, so its frames cannot be chosen by {given[0]}.")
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
    try:
        if not force or path.is_dir():
            check_replaceable(path)
    except DndxError as error:
        return f"{error} Give --force to replace a file."
    return None


def _opened(pixels: _Pixels | SourceFrame) -> tuple[Capture, Frame]:
    """A graph needs its frame's size. So a raw file is decoded now, and waits on its worker."""
    if isinstance(pixels, _Pixels):
        return pixels.capture, pixels
    scheduler = active_client() or "sync"
    decoded = task("read", _decoded, pixels).persist(scheduler=scheduler)
    capture = task("read", _capture_of, decoded).compute(scheduler=scheduler)
    for warning in capture.details.warnings:
        logger.warning("%s %s", capture.source, warning)
    return capture, ResidentFrame(capture.shape, decoded, 0)


def _decoded(entry: SourceFrame) -> list[_Pixels]:
    return [_Pixels(*read_capture(entry))]


def _capture_of(decoded: list[_Pixels]) -> Capture:
    return decoded[0].capture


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


def _estimated(frame: Frame, capture: Capture) -> Delayed:
    grid = block_grid(capture.shape, capture.colour_filter.period)
    planes = map_blocks("noise", _read, grid, [frame]).as_array(capture.shape[0])
    active = capture.active_area.within(Box.whole(capture.shape))
    return estimated_noise(_labelled(capture, planes)[active])


def _read(box: Box, readers: list[Reader]) -> Array:
    return readers[0].read(box)


@dataclass(frozen=True)
class _File:
    path: Path
    capture: Capture
    gain: float
    force: bool

    @property
    def is_dng(self) -> bool:
        return self.path.suffix.lower() == ".dng"


def _source_tags(file: _File, entry: SourceFrame | None) -> SourceTags | None:
    """None for a stored capture whose file is gone. A store's word opens nothing remote."""
    if not file.is_dng:
        return SourceTags()
    if entry is None:
        url, details = file.capture.source, file.capture.details
        if urls.is_remote(url) or (found := urls.find(url)) is None:
            return None
        entry = SourceFrame(found, overrides=details.stated)
        if read_checksum(entry) != details.checksum:
            return None
    with urls.open_lazily(entry.file.url) as opened:
        return SourceTags.of(opened, entry)


def _encoded(blocks: Blocks, file: _File, tick: Callable[[], None]) -> Blocks:
    """Each block as the file will hold it. The frame waits in that form until it is whole."""
    steps = np.diff(np.linspace(0, _STEPS, len(blocks.parts) + 1).round()).astype(int).tolist()
    parts = zip(blocks.parts, steps, strict=True)
    return Blocks(blocks.grid, [task("encode", _encode, part, file, tick, n) for part, n in parts])


def _encode(part: list[Denoised], file: _File, tick: Callable[[], None], steps: int) -> list[Array]:
    values = np.stack([_interpolated(plane) for plane in part[0].values])
    for _ in range(steps):
        tick()
    return [as_counts(values, file.capture, file.gain) if file.is_dng else values]


def _interpolated(plane: Array) -> Array:
    """A bad pixel becomes the mean of its neighbours, and a larger hole takes the nearest."""
    if not (missing := np.isnan(plane)).any():
        return plane
    sums = ndimage.uniform_filter(np.nan_to_num(plane), 3, mode="constant")
    shares = ndimage.uniform_filter(~missing, 3, np.float32, mode="constant")
    is_near = shares > 1 / 18  # half of one neighbour's
    plane = np.divide(sums, shares, out=plane.copy(), where=missing & is_near)
    return nearest_filled(plane, ~is_near)


def _write(
    file: _File, blocks: Blocks, tags: SourceTags | None, beta: Array, origin: str
) -> tuple[str, str | None]:
    """Returns what to tell of the noise, and a warning."""
    capture, rows = file.capture, blocks.in_rows()

    def write(new: Path) -> None:
        if file.is_dng:
            write_denoised_dng(new, rows, capture, tags or SourceTags(), file.gain)
        else:
            _write_npy(new, rows, capture.shape)
        if file.force:  # only now that the new one is whole
            flush(new)
            remove_own(file.path)

    write_whole(file.path, write)
    beta1, beta2 = beta.mean(axis=0)
    lost = (
        f"{file.path} has only the tags that the store keeps, and no crop, lens correction or "
        f"profile: {capture.source} is not on this disk as it was. Denoise the raw file for them."
    )
    note = f"{capture.name}: β1 {beta1:.3g} and β2 {beta2:.3g}, {origin}."
    return note, None if tags else lost


def _write_npy(path: Path, rows: Sequence[Sequence[Array]], shape: tuple[int, ...]) -> None:
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for channel, row in itertools.product(range(shape[0]), rows):
            file.write(np.hstack([block[channel] for block in row], dtype="<f4").data)
