"""Denoise raw files or a store's frames, and write them as DNG files or NumPy arrays."""

from __future__ import annotations

import logging
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dndx.calibration.noise_argument import Noise, lazy_noise, noise_for
from dndx.capture import Capture
from dndx.cluster.jobs import Job, run_jobs
from dndx.denoisers.registry import Spec
from dndx.denoisers.user.loading import temporary_imports
from dndx.errors import DndxError, Failure, UsageError
from dndx.evaluation.crops import on_sensor
from dndx.evaluation.denoise import denoise_tile, estimated_noise, tiling_options
from dndx.evaluation.protocol import TILE
from dndx.formats.dng import write_dng
from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.tiling import Tile, add_up, overlapping_tiles
from dndx.kernels.types import Array
from dndx.limits import check_limits
from dndx.pipeline.output_folder import file_stems, local_folder
from dndx.pipeline.scoring.denoiser_specs import DenoiserSpec, denoiser_specs
from dndx.pipeline.scoring.export_writers import dng_tags, fine_counts
from dndx.schema import PLANES
from dndx.sources import urls
from dndx.sources.entry import SourceFrame
from dndx.sources.listing import list_source
from dndx.sources.read import read_capture
from dndx.store.captures import read_captures
from dndx.store.frames import CaptureFrame, pair_frame
from dndx.store.groups import METADATA, ZARR2_GROUP
from dndx.store.labels import filter_labels, labelled_frames, select
from dndx.store.noise import CameraNoise, read_noise
from dndx.store.pairs import read_pairs
from dndx.store.store import Store
from dndx.writing import write_whole

logger = logging.getLogger(__name__)

FORMATS = ("dng", "npy")
_NO_ISO = 0  # Estimating a frame's noise needs none.


@dataclass(frozen=True)
class Denoised:
    """What `denoise_files` returns: the `files` that it wrote, and the frames that failed."""

    files: list[Path]
    failures: list[Failure]


class _Frame(NamedTuple):
    scene: str
    name: str
    url: str  # of its raw file
    read: Callable[[], tuple[Capture, Array]]  # its labels, and intensities (channel, y, x)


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
) -> Denoised:
    """Denoise whole frames, one after another, and write each to a file.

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
    Denoised
        The `files` and the `failures`.
    """
    check_limits(amplify=amplify)
    store = _as_store(source)
    frames, failures = (_stored(store, filters), []) if store else _listed(source, filters)
    paths = _paths(out, format, frames)
    calibrated = store if noise is None else _as_store(noise)
    noise, cameras = (None, read_noise(calibrated)) if calibrated else (noise, {})
    sources, files = {frame.url for frame in frames}, []
    with temporary_imports():
        (spec,) = denoiser_specs([denoiser], device)
        spec.check_loads()
        space, margin = tiling_options(spec.denoiser, space, margin)
        for frame, path in zip(frames, paths, strict=True):
            try:
                _check_free(path, force, sources)
                capture, planes = frame.read()
                beta = _noise_of(capture, planes, noise, cameras) * [amplify, amplify**2]
                planes *= amplify
                planes = _denoised(spec, space, margin, planes, beta)
                write = _write_dng if path.suffix.lower() == ".dng" else _write_npy
                write_whole(path, partial(write, capture, planes), make_folder=True)
                files.append(path)
            except UsageError:
                raise
            except DndxError as error:
                failures.append(Failure(frame.url or frame.name, str(error)))
    return Denoised(files, failures)


def _as_store(source: object) -> Store | None:
    if not isinstance(source, str | os.PathLike):
        return source if isinstance(source, Store) else None
    url = urls.locate(source)
    is_store = urls.is_folder(url) and any(urls.find(f"{url}/{n}") for n in (METADATA, ZARR2_GROUP))
    return Store.open(source) if is_store else None


def _stored(store: Store, filters: Mapping[str, Any]) -> list[_Frame]:
    pairs = {pair.noisy.group: pair for pair in read_pairs(store)}

    def read(capture: Capture) -> tuple[Capture, Array]:
        pair = pairs.get(capture.group)  # whose truth may have been made without the dark pattern
        frame = pair_frame(store, pair, capture) if pair else CaptureFrame(store, capture)
        return capture, frame.read(Box.whole(capture.shape))

    is_named = filters.get("name") or filters.get("role")
    noisy = [] if is_named else [pair.noisy for pair in pairs.values()]
    if not (captures := noisy or read_captures(store)):
        raise DndxError(f"{store} has no captures yet. Add some with `dndx ingest`.")
    where = f"the {'noisy frames' if noisy else 'captures'} in {store}"
    chosen = select(captures, filter_labels, filters, where)
    return [_Frame(c.scene, c.name, c.source, partial(read, c)) for c in chosen]


def _listed(
    source: str | os.PathLike[str], filters: Mapping[str, Any]
) -> tuple[list[_Frame], list[Failure]]:
    def read(entry: SourceFrame) -> tuple[Capture, Array]:
        capture, counts = read_capture(replace(entry, defaults={"iso": _NO_ISO} | entry.defaults))
        for warning in capture.details["warnings"]:
            logger.warning("%s %s", capture.source, warning)
        return capture, capture.normalise(counts)

    if given := [name for name, value in filters.items() if value is not None]:
        raise UsageError(f"{source} is no store, so its frames cannot be chosen by {given[0]}.")
    listing = list_source(source)
    frames = [_Frame(e.scene or "", e.name, e.file.url, partial(read, e)) for e in listing.entries]
    return frames, list(listing.failures)


def _paths(out: str | os.PathLike[str], format: str | None, frames: list[_Frame]) -> list[Path]:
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


def _check_free(path: Path, force: bool, sources: set[str]) -> None:
    if not path.exists():
        return
    if any(Path(url).is_file() and path.samefile(url) for url in sources):
        raise DndxError(f"{path} is one of the frames to denoise. Name another file.")
    if not force:
        raise DndxError(f"{path} exists, and was left as it is. Give --force to replace it.")


def _noise_of(
    capture: Capture, planes: Array, noise: Noise | None, cameras: Mapping[str, CameraNoise]
) -> Array:
    """β as (channel, 2)."""
    labels = labelled_frames([capture], "frame").isel(frame=0).coords
    frame, camera = xr.DataArray(planes, labels, PLANES), cameras.get(capture.camera)
    if noise is not None:
        beta, origin = lazy_noise(noise_for(frame, noise), frame), "as given"
    elif camera and capture.iso in camera.isos:
        beta, origin = camera.of(capture), "from the calibration"
    else:
        lit = frame[capture.lit.within(Box.whole(planes.shape))]
        beta, origin = estimated_noise(lit), "estimated from the frame"
    # Here, since the pixels are here.
    found = np.asarray(beta.compute(scheduler="threads") if hasattr(beta, "dask") else beta)
    logger.info("%s: β1 %.3g and β2 %.3g, %s.", capture.name, *found.mean(axis=0), origin)
    return found


def _denoised(spec: DenoiserSpec, space: str, margin: int, planes: Array, noise: Array) -> Array:
    whole = Box.whole(planes.shape)

    def graph(tile: Tile) -> Delayed:
        noisy = planes[tile.read.within(whole)]
        return task("denoise", denoise_tile, spec.serialized, space, noisy, noise, tile)

    tiles = overlapping_tiles(planes.shape, (TILE, TILE), margin)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # a tile of many channels
        outcome = run_jobs("denoise", [Job("a tile", partial(graph, tile)) for tile in tiles])
    if outcome.failures:
        raise DndxError(outcome.failures[0].reason)
    shares = outcome.results.values()
    for fault in sorted({share.likely_fault for share in shares if share.likely_fault}):
        logger.warning("Likely fault: the output of %s %s.", spec.name, fault)
    return add_up(whole, planes.shape[:1], (share[:2] for share in shares))


def _write_npy(capture: Capture, planes: Array, path: Path) -> None:
    with path.open("wb") as file:  # Given a name, NumPy would add to it.
        np.save(file, planes)


def _write_dng(capture: Capture, planes: Array, path: Path) -> None:
    cfa, tags = capture.colour_filter, dng_tags(capture)
    if capture.lit != Box.whole(capture.shape):
        tags = replace(tags, active_area=on_sensor(capture.lit, cfa.period))
    write_dng(path, cfa.merge(np.stack([fine_counts(plane) for plane in planes])), tags)
