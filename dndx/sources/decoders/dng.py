"""DNG files: their tags applied to the counts, and the decoding of those that LibRaw misreads."""

from typing import Any

import numpy as np

from dndx.capture import pack_boxes
from dndx.kernels.cfa import ColourFilter
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.sources.decoders.dng_colour import dng_colour
from dndx.sources.decoders.dng_tags import DngLayout
from dndx.sources.decoders.patterns import continued, set_black, shortest_period
from dndx.sources.decoders.tiff import bad_tag, read_page, tag_numbers
from dndx.sources.entry import Decoded, as_counts, split, wording_damage
from dndx.sources.inspection.border import covered_level

_EXPOSURE_TAGS = {"exposure_time": "ExposureTime", "f_number": "FNumber", "iso": "ISOSpeedRatings"}
_MAX_BAD_AREA = 2  # frames; beyond it, the marked rectangles only repeat each other


def decode_dng(dng: DngLayout, exif: dict[str, Any], overrides: dict[str, Any]) -> Decoded:
    """The active area as planes, without LibRaw. Floating-point samples keep their values."""
    with wording_damage("DNG"):
        frame = _linear_samples(dng)
        visible = dng.active_area
        cfa = ColourFilter.parse(overrides.get("cfa") or str(colour_filter(dng, visible)))
        planes, trimmed = split(frame[visible.within(Box.whole(frame.shape))], cfa)
        tags = {"camera": dng.unique_model} if dng.unique_model else {}
        tags |= exif | _own_exposure(dng.page)
        orientation = dng.first.tags.valueof("Orientation", 1)
        levels = {"black_level": 0, "white_level": dng.white}
        display = {"orientation": int(orientation) if orientation in range(1, 9) else 1}
        details = {"margins": [visible.top, visible.left], "trimmed": trimmed}
        decoded = Decoded(planes, cfa, tags | levels | display, details)
    apply_tags(decoded, dng, frame, visible, overrides)
    return decoded


def _linear_samples(dng: DngLayout) -> Array:
    samples = read_page(dng.page)
    if dng.page.samplesperpixel > 1:
        samples = samples.take(0, dng.page.axes.index("S"))
    for axis, fields in enumerate(dng.interleave):
        if fields > 1:  # the file has every line of the first field, then of the second
            lines = np.argsort(np.arange(samples.shape[axis]) % fields, kind="stable")
            samples = samples.take(np.argsort(lines), axis)
    if dng.linearisation is None:
        return as_counts(samples)
    if samples.dtype.kind != "u" or not 0 <= dng.linearisation.min() <= 65535:
        raise bad_tag("LinearizationTable")
    return dng.linearisation.astype(np.uint16).take(samples, mode="clip")


def colour_filter(dng: DngLayout, visible: Box) -> ColourFilter:
    if dng.pattern is None:
        return ColourFilter.parse("mono")
    return shortest_period(continued(dng.pattern, _inset(dng, visible)))


def _inset(dng: DngLayout, visible: Box) -> tuple[int, int]:
    """LibRaw moves an odd corner of the active area inwards, and DNG's patterns stay behind."""
    return visible.top - dng.active_area.top, visible.left - dng.active_area.left


def _own_exposure(page: Any) -> dict[str, Any]:
    """Each frame of a file that holds several may have its own settings."""
    exif, found = page.tags.valueof("ExifTag", {}), {}
    for name, tag in _EXPOSURE_TAGS.items():
        values = tag_numbers(page, tag)
        if values is None and isinstance(exif, dict) and tag in exif:
            parts = np.array(exif[tag], float, ndmin=1)
            values = parts if name == "iso" else parts[:1] / (parts[1] or np.inf)
        if values is not None and 0 < values[0] < 65535:
            found[name] = round(values[0]) if name == "iso" else float(values[0])
    return found


def apply_tags(
    decoded: Decoded, dng: DngLayout, frame: Array, visible: Box, overrides: dict[str, Any]
) -> None:
    """Add the black level and all else that the tags say. `frame` has the margins too."""
    has_black = any(b is not None for b in (dng.black, dng.black_by_row, dng.black_by_column))
    if has_black and "black_level" not in overrides:
        set_black(decoded, _black(dng, visible))
    with wording_damage("DNG"):
        decoded.tags |= dng_colour(dng, decoded.cfa)
    if dng.linear_limit < 1:
        decoded.tags["linear_limit"] = dng.linear_limit
    known = {
        "unique_model": dng.unique_model,
        "bit_depth": dng.page.bitspersample,
        "sensor_shape": list(frame.shape),
        "shading_opcodes": sorted(dng.opcodes.shading),
        "bad_pixels": _bad_pixels(dng, visible),
        "covered_level": covered_level(frame, visible, decoded, dng.masked_areas),
    }
    decoded.details |= {name: value for name, value in known.items() if value}
    decoded.warnings += _warnings(dng)


def _black(dng: DngLayout, visible: Box) -> Array:
    """Black levels that repeat from the visible corner; with deltas, the whole frame's."""
    inset = _inset(dng, visible)
    black = np.zeros((1, 1)) if dng.black is None else continued(dng.black, inset)
    for axis, deltas in enumerate((dng.black_by_row, dng.black_by_column)):
        if deltas is not None:
            positions = np.arange(visible.shape[axis])
            along = deltas.take(positions + inset[axis], mode="clip").astype(np.float32)
            black = black.astype(np.float32).take(positions, axis, mode="wrap")
            black += np.expand_dims(along, 1 - axis)
    return black


def _bad_pixels(dng: DngLayout, visible: Box) -> dict[str, Any]:
    """In the form that `Capture.bad_pixel_mask` reads."""
    found: dict[str, Any] = {}
    if (sample := dng.opcodes.bad_sample) is not None:
        table = dng.linearisation
        found["count"] = float(sample if table is None else table.take(sample, mode="clip"))
    if dng.opcodes.bad_boxes:
        boxes = np.vstack(dng.opcodes.bad_boxes) - np.tile(visible[:2], 2)
        boxes = boxes.clip(0, np.tile(visible.shape, 2))
        areas = (boxes[:, 2:] - boxes[:, :2]).clip(0).prod(axis=1)
        if areas.sum() > _MAX_BAD_AREA * np.prod(visible.shape):
            raise bad_tag("FixBadPixelsList")
        if areas.any():
            found["boxes"] = pack_boxes(boxes[areas > 0])
    return found


def _warnings(dng: DngLayout) -> list[str]:
    warnings = [
        f"requires the opcode {name}, which corrects the lens's shading. It is not applied, so "
        "that the noise stays the same over the frame."
        for name, is_required in dng.opcodes.shading.items()
        if is_required
    ]
    if dng.page.samplesperpixel > 1:
        warnings.append("has two samples at each pixel (SamplesPerPixel); the first is used.")
    with wording_damage("DNG"):
        amounts = [tag_numbers(page, "NoiseReductionApplied") for page in (dng.page, dng.first)]
    if any(amount is not None and amount[0] > 0 for amount in amounts):
        warnings.append(
            "says that it was denoised (NoiseReductionApplied), so its noise is not the sensor's. "
            "Switch noise reduction off and shoot again."
        )
    return warnings
