"""The files that an export writes for one pair. Frames pass through memory a strip at a time."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from dndx.capture import Capture
from dndx.evaluation.crops import on_sensor
from dndx.formats.dng import DngTags, write_dng
from dndx.formats.mat import new_mat
from dndx.kernels.geometry import Box, chunk_shape
from dndx.kernels.srgb import Colour, xyz_matrix
from dndx.kernels.types import Array
from dndx.pipeline.scoring.crops import PairReader
from dndx.store.frames import CaptureFrame

_CHUNKS_A_STRIP = 2
_PLANE_COLOURS, _GMCY = 50710, {"G": 1, "M": 4, "C": 3, "Y": 5}  # the tag, and its codes
# Sixteen bits for what is not in whole counts, with room below black.
_FINE_BLACK, _FINE_WHITE = 1024, 65535


def write_npy(reader: PairReader, what: str, path: Path) -> None:
    """(channel, y, x), as `open_pairs` has it."""
    shape, dtype = reader.capture.shape, np.dtype(bool if what == "valid" else "<f4")
    with path.open("wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        start = file.tell()
        for strip, _ in _strips(reader):
            for channel, plane in enumerate(_planes(reader, what)(strip)):
                file.seek(start + (channel * shape[1] + strip.top) * shape[2] * dtype.itemsize)
                file.write(plane.astype(dtype).tobytes())


def write_raw_mat(reader: PairReader, what: str, path: Path) -> None:
    """The mosaic in [0, 1]. The truth's file also says where it is valid."""
    names = {"noisy": "Inoisy"} if what == "noisy" else {what: "Itruth", "valid": "valid"}
    with new_mat(path) as mat:
        for part, name in names.items():
            dtype = bool if part == "valid" else np.float32
            dataset = mat.blank(name, _sensor_shape(reader), dtype)
            for strip, box in _strips(reader, upright=True):
                mosaic = reader.cfa.merge(_planes(reader, part)(strip)).astype(np.float32)
                dataset[box.left : box.right] = np.nan_to_num(mosaic).clip(0, 1).T


def write_srgb_mat(reader: PairReader, what: str, path: Path) -> None:
    name, frame = ("InoisySRGB", reader.noisy) if what == "noisy" else ("ItruthSRGB", reader.truth)
    with new_mat(path) as mat:
        dataset = mat.blank(name, (*_sensor_shape(reader), 3), np.float32)
        for _, box in _strips(reader, upright=True):
            dataset[:, box.left : box.right] = reader.render(frame, box).T


def write_pair_dng(reader: PairReader, what: str, path: Path) -> None:
    """The noisy frame keeps its counts and levels where a DNG can hold them."""
    noise = reader.noise if what == "noisy" else reader.error
    capture, tags = reader.capture, dng_tags(reader.capture, noise)
    is_as_shot = isinstance(reader.noisy, CaptureFrame)  # and not less a dark pattern
    is_counts = is_as_shot and reader.counts.dtype in (np.uint8, np.uint16)
    if what == "noisy" and is_counts and capture.white_level in range(_FINE_WHITE + 1):
        black = reader.cfa.merge(np.reshape(capture.black_level, (-1, 1, 1)))
        tags = replace(
            tags, black=black if np.ptp(black) else black[0, 0], white=int(capture.white_level)
        )
        return write_dng(path, _mosaic(reader, reader.counts.read, np.uint16), tags)
    read = _planes(reader, what)
    return write_dng(path, _mosaic(reader, lambda box: fine_counts(read(box)), np.uint16), tags)


def write_png(reader: PairReader, what: str, path: Path) -> None:
    from PIL import Image

    Image.fromarray(_mosaic(reader, _planes(reader, what), bool)).save(path, "PNG")


def fine_counts(intensity: Array) -> Array:
    """Counts between the levels of `dng_tags`."""
    scaled = np.nan_to_num(intensity) * (_FINE_WHITE - _FINE_BLACK)
    return np.asarray(np.rint(scaled + _FINE_BLACK).clip(0, _FINE_WHITE), np.uint16)


def dng_tags(capture: Capture, noise: Array | None = None) -> DngTags:
    """Of a DNG that shows this frame in `fine_counts`. `noise` is β as (channel, 2)."""
    cfa = capture.colour_filter
    colour = Colour.of(cfa, capture.white_balance, capture.colour_matrix)
    colours, listed = np.array(cfa.colours), list(dict.fromkeys(cfa.colours))
    noise = np.full((len(colours), 2), np.nan) if noise is None else noise
    # LibRaw names these four in this order, whatever order the file states.
    is_complementary = set(listed) == set(_GMCY)
    order = [listed.index(c) for c in (_GMCY if is_complementary else listed)]
    profile = np.array([noise[colours == listed[i]].mean(axis=0) for i in order])
    matrix, neutral = [part[order] for part in xyz_matrix(colour)] if colour else (None, None)
    make, _, model = capture.camera.partition(" ")
    return DngTags(
        cfa=cfa,
        black=_FINE_BLACK,
        white=_FINE_WHITE,
        orientation=capture.orientation,
        make=make,
        model=model or make,
        iso=capture.iso or None,
        exposure_time=capture.exposure_time,
        f_number=capture.f_number,
        xyz_to_camera=matrix,
        neutral=None if neutral is None else neutral.tolist(),
        noise_profile=profile if np.isfinite(profile).all() else None,
        extra={_PLANE_COLOURS: ("byte", list(_GMCY.values()))} if is_complementary else {},
    )


def _planes(reader: PairReader, what: str) -> Callable[[Box], Array]:
    if what == "valid":
        return lambda box: reader.flags.read(box) == 0
    return reader.noisy.read if what == "noisy" else reader.truth.read


def _mosaic(reader: PairReader, read: Callable[[Box], Array], dtype: type) -> Array:
    mosaic: Array = np.empty(_sensor_shape(reader), dtype)
    for strip, box in _strips(reader):
        mosaic[box.top : box.bottom] = reader.cfa.merge(read(strip))
    return mosaic


def _strips(reader: PairReader, *, upright: bool = False) -> list[tuple[Box, Box]]:
    """In plane and in sensor pixels. MATLAB stores columns, so its files take upright strips."""
    whole, period = Box.whole(reader.capture.shape), reader.cfa.period
    rows, columns = (_CHUNKS_A_STRIP * side for side in chunk_shape(period))
    grid = whole.tiles(whole.bottom, columns) if upright else whole.tiles(rows, whole.right)
    return [(strip, on_sensor(strip, period)) for row in grid for strip in row]


def _sensor_shape(reader: PairReader) -> tuple[int, int]:
    return on_sensor(Box.whole(reader.capture.shape), reader.cfa.period).shape
