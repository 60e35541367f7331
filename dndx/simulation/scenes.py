"""Scenes in linear sRGB, drawn on a grid finer than the sensor's. Each is (3, y, x) float32."""

from functools import lru_cache
from os import PathLike
from pathlib import Path

import numpy as np
import rawpy
from PIL import Image, ImageDraw, ImageOps
from scipy import fft

from dndx.errors import DndxError, UsageError
from dndx.kernels.types import Array
from dndx.simulation.optics import inverse_fft
from dndx.simulation.options import OVERSAMPLING
from dndx.sources.folder import RAW_SUFFIXES

# A name from SCENES, the level of a flat field, a picture's path or pixels, or a raw file's path.
Scene = str | float | PathLike[str] | Array
LABORATORY_SCENES = ("chart", "flat", "dark")
SCENES = ("photograph", "grass", "tiles", *LABORATORY_SCENES)

_FLAT_LEVELS = {"flat": 0.25, "dark": 0.0}
_LAMP = 5.0  # bright enough to clip the least sensitive colour
_MEDIAN_LEVEL = 0.1  # raw files are dark: the tone curve comes later
_CHART_PATCHES = (5, 8)
_BLADE_AREA = 12  # sensor pixels for each blade of grass, so that the blades just cover the ground
_TILE_SIDE = 24  # sensor pixels


def draw_scene(scene: Scene, shape: tuple[int, int], fine: int, rng: np.random.Generator) -> Array:
    """A canvas of `shape`, where `fine` of its pixels make one pixel of the sensor."""
    if isinstance(scene, int | float):
        return np.full((3, *shape), scene, np.float32)
    if isinstance(scene, str) and scene in _FLAT_LEVELS:
        return draw_scene(_FLAT_LEVELS[scene], shape, fine, rng)
    if isinstance(scene, str) and scene in SCENES:
        drawers = {"photograph": _photograph, "grass": _grass, "tiles": _tiles, "chart": _chart}
        return drawers[scene](shape, fine, rng)
    if isinstance(scene, np.ndarray) or Path(scene).suffix.lower() not in RAW_SUFFIXES:
        return _fit_picture(scene, shape, fine)
    return _crop_raw(Path(scene), shape, rng)


def is_picture(scene: Scene) -> bool:
    return not isinstance(scene, int | float) and not (isinstance(scene, str) and scene in SCENES)


def with_object(canvas: Array, centre: tuple[float, float], radius: float) -> tuple[Array, Array]:
    """The canvas with a striped ball in front of it, and the ball's footprint."""
    rows, columns = np.ogrid[: canvas.shape[1], : canvas.shape[2]]
    y, x = (rows - centre[0]) / radius, (columns - centre[1]) / radius
    inside = y * y + x * x < 1
    stripes = (1 + 0.4 * np.sin(9 * (x + 0.5 * y)))[inside]
    painted = canvas.copy()
    painted[:, inside] = np.outer((0.7, 0.35, 0.08), stripes)
    return painted, inside


def _photograph(shape: tuple[int, int], fine: int, rng: np.random.Generator) -> Array:
    """Overlapping textured things of all sizes (the dead leaves model) in uneven light."""
    zoom = fine / OVERSAMPLING  # things keep their size on the sensor
    count = 40 + int(shape[0] * shape[1] / zoom**2) // 2500
    thing = _leaves(shape, count, zoom, rng)
    roughness = (0.45 * rng.random(count + 1) ** 2).astype(np.float32)
    roughness[0] = 0.02  # the background is as smooth as a sky
    grain = _fractal(shape, 1.0, rng)
    _weave(grain, thing, count + 1, zoom, rng)
    light = _exp(roughness[thing] * grain + 0.5 * _fractal(shape, 2.5, rng))
    light *= _shadows(shape, rng)
    canvas: Array = np.take(_reflectances(count + 1, rng), thing, axis=1) * light
    # Colour varies within a thing too, though far less than brightness does.
    tint = 1 + 0.04 * _fractal(shape, 1.3, rng)
    canvas[0] *= tint
    canvas[2] /= tint
    canvas *= np.float32(_MEDIAN_LEVEL) / np.median(canvas[1, ::8, ::8])
    canvas[:, _lamps(shape, rng)] = _LAMP
    return canvas


def _leaves(shape: tuple[int, int], count: int, zoom: float, rng: np.random.Generator) -> Array:
    """For each pixel, the number of the foremost thing. Large things lie behind small ones."""
    image = Image.new("I", shape[::-1])
    pen = ImageDraw.Draw(image)
    radii = np.minimum(9 * zoom / rng.random(count) ** 0.65, min(shape) / 3)
    for label, radius in enumerate(np.sort(radii)[::-1].tolist(), 1):
        y, x = (rng.random(2) * shape).tolist()
        kind, angle = rng.random(), rng.uniform(0, 2 * np.pi)
        if kind < 0.35:
            across = radius * rng.uniform(0.5, 1.5)
            pen.ellipse((x - across, y - radius, x + across, y + radius), label)
        elif kind < 0.85:
            pen.regular_polygon((x, y, radius), int(rng.integers(3, 7)), np.degrees(angle), label)
        else:
            end = x + 6 * radius * np.cos(angle), y + 6 * radius * np.sin(angle)
            pen.line((x, y, *end), label, round(zoom * int(rng.integers(2, 7))))
    return np.asarray(image)


def _reflectances(count: int, rng: np.random.Generator) -> Array:
    """(3, count). Things differ most in brightness, then from warm to cool, least in green."""
    axes = np.array([(1, 1, 1), (1, 0, -1), (-0.5, 1, -0.5)]).T * (0.7, 0.4, 0.2)
    return np.asarray(np.exp(axes @ rng.standard_normal((3, count)).clip(-2, 2)), np.float32)


def _fractal(shape: tuple[int, int], slope: float, rng: np.random.Generator) -> Array:
    """A field of unit variance whose amplitude falls as frequency to the power `slope`."""
    squared = fft.rfftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
    amplitude = (squared + min(shape) ** -2.0) ** (-slope / 2)
    amplitude[0, 0] = 0
    rows = np.arange(shape[0])
    amplitude = amplitude[np.minimum(rows, shape[0] - rows)]  # negative frequencies as positive
    white = rng.standard_normal((*amplitude.shape, 2), np.float32).view(np.complex64)[..., 0]
    field = inverse_fft(white * amplitude, shape)
    field /= np.sqrt(np.einsum("ij,ij", field, field) / field.size)
    return field.astype(np.float32)


def _exp(values: Array) -> Array:
    return np.asarray(np.exp(values, dtype=float), np.float32)


def _weave(grain: Array, thing: Array, count: int, zoom: float, rng: np.random.Generator) -> None:
    """Add stripes to one thing in five, some fine enough to alias in a Bayer plane."""
    waves = rng.normal(0, 0.4 / zoom, (2, count)).astype(np.float32)
    is_woven = (rng.random(count) <= 0.2)[thing]
    rows, columns = np.nonzero(is_woven)
    woven = thing[is_woven]
    grain[is_woven] += 1.5 * np.sin(waves[0][woven] * rows + waves[1][woven] * columns)


def _shadows(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    image = Image.new("F", shape[::-1], 1.0)
    pen = ImageDraw.Draw(image)
    for depth in (0.25, 0.03):
        y, x = (rng.uniform(0.1, 0.9, 2) * shape).tolist()
        pen.regular_polygon((x, y, 0.32 * min(shape)), 4, rng.uniform(0, 90), depth)
    return np.asarray(image)


def _lamps(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    image = Image.new("1", shape[::-1])
    pen = ImageDraw.Draw(image)
    for size in (0.04, 0.015, 0.006):
        y, x = (rng.uniform(0.2, 0.8, 2) * shape).tolist()
        radius = size * min(shape)
        pen.ellipse((x - radius, y - radius, x + radius, y + radius), 1)
    return np.asarray(image)


def _grass(shape: tuple[int, int], fine: int, rng: np.random.Generator) -> Array:
    """Blades about a pixel wide. Each colour has detail of its own, which the others lack."""
    count = shape[0] * shape[1] // (fine**2 * _BLADE_AREA)
    roots = rng.random((count, 2)) * shape[::-1]
    angles, lengths = rng.normal(0, 0.6, count), fine * rng.uniform(4, 24, count)
    tips = roots + np.stack([np.sin(angles), -np.cos(angles)], axis=1) * lengths[:, None]
    widths = np.rint(fine * rng.uniform(0.5, 1.5, count)).astype(int).tolist()
    image = Image.new("I", shape[::-1])
    pen = ImageDraw.Draw(image)
    for label, ends in enumerate(np.hstack([roots, tips]).tolist()):
        pen.line(ends, label, widths[label])
    logarithms = rng.normal(0, 0.5, count) + rng.normal(0, 0.25, (3, count))
    colours = _MEDIAN_LEVEL * np.exp(logarithms) * [[0.8], [1.2], [0.4]]
    light = _exp(0.5 * _fractal(shape, 2.0, rng))
    return np.asarray(np.take(colours.astype(np.float32), np.asarray(image), axis=1) * light)


def _tiles(shape: tuple[int, int], fine: int, rng: np.random.Generator) -> Array:
    """One motif that repeats exactly, so that many shifts fit equally well."""
    side = _TILE_SIDE * fine
    shared, *own = (_fractal((side, side), 1.3, rng) for _ in range(4))
    motif = _MEDIAN_LEVEL * _exp(0.6 * shared + 0.1 * np.stack(own))
    rows, columns = (np.arange(size) % side for size in shape)
    return np.ascontiguousarray(motif[:, rows][:, :, columns])


def _chart(shape: tuple[int, int], fine: int, rng: np.random.Generator) -> Array:
    """Even patches, denser towards black, that take every colour of a camera up to clipping."""
    count = _CHART_PATCHES[0] * _CHART_PATCHES[1]
    levels = 0.001 + 2.1 * np.linspace(0, 1, count) ** 3.5
    colours = (levels * np.exp(rng.normal(0, 0.12, (3, count)))).astype(np.float32)
    rows, columns = (np.arange(n) * k // n for n, k in zip(shape, _CHART_PATCHES, strict=True))
    return np.take(colours, rows[:, None] * _CHART_PATCHES[1] + columns, axis=1)


def _fit_picture(picture: str | PathLike[str] | Array, shape: tuple[int, int], fine: int) -> Array:
    """Linear (3, y, x) of `shape`. Integer pixels are taken as sRGB, and floats as linear.

    A large picture is scaled down to cover the canvas. A small one is mirrored, because scaling it
    up beyond one of its pixels to one of the sensor's would give a scene without fine detail.
    """
    linear = _linear(picture if isinstance(picture, np.ndarray) else read_picture(picture))
    zoom = min(fine, max(shape[0] / linear.shape[1], shape[1] / linear.shape[2]))
    size = max(1, round(linear.shape[2] * zoom)), max(1, round(linear.shape[1] * zoom))
    planes = (Image.fromarray(plane).resize(size, Image.Resampling.LANCZOS) for plane in linear)
    scaled = np.stack([np.asarray(plane).clip(0) for plane in planes])
    return _crop(scaled, shape, np.subtract(scaled.shape[1:], shape) // 2)


def read_picture(path: str | PathLike[str]) -> Array:
    try:
        with Image.open(path) as image:
            upright = ImageOps.exif_transpose(image)
            deep = upright.mode == "F" or upright.mode.startswith("I;16")
            return np.asarray(upright if deep else upright.convert("RGB"))
    except (OSError, Image.DecompressionBombError) as error:
        raise DndxError(
            f"Cannot use {path} as a scene ({error}). Give a picture such as a PNG, JPEG or TIFF, "
            f"a raw file, or one of {', '.join(SCENES)}."
        ) from error


def _linear(pixels: Array) -> Array:
    colour = pixels[..., None].repeat(3, axis=-1) if pixels.ndim == 2 else pixels
    if colour.ndim != 3 or colour.shape[2] not in (3, 4) or not np.isfinite(colour).all():
        raise UsageError(
            f"A picture must be finite and (y, x) or (y, x, 3), but this one is {pixels.shape}."
        )
    planes = np.moveaxis(colour[..., :3], -1, 0).astype(np.float32, order="C")
    if pixels.dtype.kind not in "iu":
        return planes
    planes /= 65535 if pixels.dtype.itemsize == 2 or planes.max() > 255 else 255
    for plane in planes:
        curve = np.power((plane.clip(0) + 0.055) / 1.055, 2.4, dtype=float)
        plane[:] = np.where(plane <= 0.04045, plane / 12.92, curve)
    return planes


def _crop_raw(path: Path, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Some part of a real photograph, with one of its pixels for each of the canvas's."""
    try:
        planes = _develop(path.absolute(), path.stat().st_mtime_ns)
    except (OSError, rawpy.LibRawError) as error:
        raise DndxError(
            f"Cannot use {path} as a scene ({error}). Give a raw file that LibRaw can develop."
        ) from error
    corner = rng.integers(np.subtract(planes.shape[1:], shape).clip(0) + 1)
    return _crop(planes, shape, corner) / np.float32(65535)


@lru_cache(maxsize=1)
def _develop(path: Path, modified: int) -> Array:
    """Linear sRGB as 16-bit (3, y, x). It takes seconds, and one file serves for many scenes."""
    linear = {"gamma": (1, 1), "no_auto_bright": True, "output_bps": 16}
    with path.open("rb") as file, rawpy.imread(file) as raw:
        developed = raw.postprocess(
            demosaic_algorithm=rawpy.DemosaicAlgorithm.PPG, use_camera_wb=True, **linear
        )
    return np.moveaxis(np.broadcast_to(developed, (*developed.shape[:2], 3)), -1, 0)


def _crop(planes: Array, shape: tuple[int, int], corner: Array) -> Array:
    """The part that starts at `corner`, mirrored where it leaves the planes."""
    mirrored = []
    for axis, size, start in zip((1, 2), shape, corner, strict=True):
        twice = 2 * planes.shape[axis]
        index = (np.arange(size) + start) % twice
        mirrored.append(np.minimum(index, twice - 1 - index))
    rows, columns = mirrored
    return np.ascontiguousarray(planes[:, rows][:, :, columns])
