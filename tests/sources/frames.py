"""Small frames and shoots for the tests of sources."""

import struct
from datetime import datetime, timedelta

import h5py
import numpy as np
import tifffile
from click.testing import CliRunner
from scipy.ndimage import gaussian_filter

import dndx
from dndx.cli.app import main
from dndx.formats.dng import DngTags, write_dng
from dndx.sources.listing import list_source
from dndx.sources.read import read_capture
from dndx.store.captures import read_captures
from dndx.store.store import Store

BAYER = ("RGGB", "BGGR", "GRBG", "GBRG")
XTRANS = "GGRGGB/GGBGGR/BRGRBG/GGBGGR/GGRGGB/RBGBRG"
QUAD = "RRGG/RRGG/GGBB/GGBB"
CODES = {"R": 1000, "G": 2000, "B": 3000, "C": 4000, "M": 5000, "Y": 6000}


def picture(seed=0, shape=(96, 144)):
    """A smooth random scene between 0.05 and 0.55."""
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 5)
    return 0.05 + 0.5 * (field - field.min()) / np.ptp(field)


def counts_of(intensity, black=512, white=16383, sigma=0.002, seed=0):
    noisy = intensity + np.random.default_rng(seed).normal(0, sigma, np.shape(intensity))
    return np.rint(black + noisy * (white - black)).clip(0, white).astype(np.uint16)


def tiled(cell, shape, origin=(0, 0)):
    """A pattern that repeats from `origin`."""
    cell = np.atleast_2d(cell)
    y, x = np.indices(shape)
    return cell[(y - origin[0]) % cell.shape[0], (x - origin[1]) % cell.shape[1]]


def colour_coded(cfa, shape, origin=(0, 0)):
    """A mosaic in which each pixel's count says its colour."""
    rows = cfa.split("/") if "/" in cfa else [cfa[:2], cfa[2:]]
    return tiled([[CODES[letter] for letter in row] for row in rows], shape, origin)


def dng(path, counts=None, **tags):
    path.parent.mkdir(parents=True, exist_ok=True)
    write_dng(path, counts_of(picture()) if counts is None else counts, DngTags(**tags))
    return path


def tiff_dng(path, *frames, tags=(), **options):
    """A DNG by another writer than ours, which can store its samples in any way."""
    own = [(50706, "B", 4, (1, 4, 0, 0)), (33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    own += [(34855, "H", 1, 100), *tags]
    of_file = {name: options.pop(name) for name in ("bigtiff", "byteorder") if name in options}
    with tifffile.TiffWriter(path, **of_file) as writer:
        for frame in frames:
            writer.write(frame, photometric="cfa", extratags=own, metadata=None, **options)
    return path


def opcode_list(*opcodes):
    """The value of a tag, from (id, whether it is optional, parameters) for each opcode."""
    packed = (struct.pack(">4I", n, 0x01030000, flags, len(p)) + p for n, flags, p in opcodes)
    return "undefined", struct.pack(">I", len(opcodes)) + b"".join(packed)


def shot(path, scene=0, iso=100, second=None, shape=(96, 144), **tags):
    """A frame of the protocol: whatever its ISO, it is as bright as the reference."""
    tags.setdefault("exposure_time", 25 / iso)
    if second is not None:
        tags["timestamp"] = datetime(2024, 5, 1, 12) + timedelta(seconds=second)
    light = picture(scene, shape) * tags["exposure_time"] * iso / 25
    seed = [scene, iso, second or 0, *path.name.encode(errors="replace")]
    return dng(path, counts_of(light, sigma=2e-4 * iso**0.5, seed=seed), iso=iso, **tags)


def pair(folder, scene=0, **tags):
    shot(folder / "low.dng", scene, 100, **tags)
    shot(folder / "high.dng", scene, 1600, **tags)
    return folder


def write_mosaic(path, name, mosaic):
    """As MATLAB 7.3 saves it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w", userblock_size=512) as file:
        file[name] = mosaic.T.astype("f4")


def read(path, **stated):
    """The capture of one file, and its intensities."""
    capture, counts = read_capture(list_source(path, **stated).entries[0])
    return capture, capture.normalise(counts)


def mosaic_in(path, **overrides):
    """The counts of one file, as they would be stored."""
    capture, counts = read_capture(list_source(path, **overrides).entries[0])
    return capture.colour_filter.merge(counts)


def stored(store):
    return {capture.label: capture for capture in read_captures(Store.open(store))}


def pairs_in(source, **options):
    """(scene, noisy frame, its references) of each pair."""
    pairs = dndx.preview(source, **options).pairing.pairs
    return sorted((p.noisy.scene, p.noisy.name, *(r.name for r in p.references)) for p in pairs)


def cli(*arguments):
    """A command on threads. An exception that would be a traceback fails the test."""
    threads = [] if arguments[0] in ("plan", "remove") else ["--workers", "0"]
    return CliRunner().invoke(main, [*map(str, arguments), *threads], catch_exceptions=False)
