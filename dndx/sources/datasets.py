"""Public data sets as downloaded, recognised by the layouts in catalogs/datasets."""

import logging
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import yaml

from dndx.calibration.camera import load_camera
from dndx.errors import DndxError, Failure
from dndx.formats.dnd import DndImage, read_info
from dndx.formats.mat import mat_shapes, read_mat
from dndx.shipped import CATALOGS
from dndx.sources.decoders.colour import as_matrix
from dndx.sources.decoders.dng_colour import distance_from_daylight
from dndx.sources.entry import MAX_FRAMES, SourceFrame
from dndx.sources.folder import RAW_SUFFIXES, folder_entries
from dndx.sources.overrides import check_overrides
from dndx.sources.urls import File, find, join, name_of, open_file, open_lazily, parent_of

logger = logging.getLogger(__name__)

_ISO_PER_BETA1 = 100 / 2e-5  # a full-frame sensor's
_SID_SPLITS = {"0": "train", "1": "test", "2": "val"}
_SID_LIST_LINE = re.compile(r"long/(\d{5})_\S+\s+ISO([1-9]\d*)\s+F(\d+\.?\d*)")
_CFA_PATTERN = 33422  # the DNG tag


@dataclass(frozen=True)
class Layout:
    """A data set. The reader of its name turns each file that is found into entries."""

    name: str
    credit: str
    description: str
    frames: str | list[str]  # regular expressions for a frame's whole path, in any letter case
    scene: str  # made of their named groups
    cameras: dict[str, str] = field(default_factory=dict)
    colour_filters: dict[str, str] = field(default_factory=dict)
    misaligned: list[str] = field(default_factory=list)
    images: list[str] = field(default_factory=list)  # in the order of a file's first axis

    def parts(self, file: File) -> dict[str, str] | None:
        """The named parts of the file's path, if it is a frame of this data set."""
        for pattern in [self.frames] if isinstance(self.frames, str) else self.frames:
            if matched := re.fullmatch(pattern, file.url, re.IGNORECASE):
                return matched.groupdict("")
        return None


@dataclass(frozen=True)
class Found:
    """A file of a data set."""

    file: File
    layout: Layout
    parts: dict[str, str]
    read_once: Callable[[Callable[[str], Any], str], Any]  # for a file that describes many frames

    @property
    def scene(self) -> str:
        return self.layout.scene.format(**self.parts)

    def entry(
        self, overrides: dict[str, Any], defaults: dict[str, Any], **details: Any
    ) -> SourceFrame:
        details = {"dataset": self.layout.name, **details}
        return SourceFrame(self.file, self.scene, overrides, details, defaults)


def recognise(files: Mapping[str, File]) -> tuple[list[SourceFrame], list[Failure]] | None:
    """The entries of the data sets among these files, or None if there is none."""
    entries, failures, rest = [], [], dict(files)
    read_once = cache(lambda read, url: read(url))
    for layout in shipped_layouts():
        matched = {path: parts for path, file in rest.items() if (parts := layout.parts(file))}
        if matched:
            logger.info("Reading %d files as the data set %s.", len(matched), layout.name)
        for path, parts in matched.items():
            found = Found(rest.pop(path), layout, parts, read_once)
            try:
                entries += _READERS[layout.name](found)
            except DndxError as error:
                failures.append(Failure(found.file.url, str(error)))
    if len(rest) == len(files):
        return None
    raws = {path: file for path, file in rest.items() if file.suffix in RAW_SUFFIXES}
    return entries + folder_entries(raws, with_dumps=False), failures


def sidd_blocks_beside(file: File) -> tuple[list[SourceFrame], list[Failure]] | None:
    """If `file` is one of SIDD's two files of validation blocks, the entries of both."""
    names = ("ValidationNoisyBlocksRaw.mat", "ValidationGtBlocksRaw.mat")
    if name_of(file.url) not in names:
        return None
    return recognise({n: found for n in names if (found := find(join(parent_of(file.url), n)))})


@cache
def shipped_layouts() -> tuple[Layout, ...]:
    paths = sorted((CATALOGS / "datasets").glob("*.yaml"))
    return tuple(Layout(**yaml.safe_load(path.read_text("utf-8"))) for path in paths)


def _dnd(found: Found) -> list[SourceFrame]:
    url, number = f"{found.parts['root']}/info.mat", int(found.parts["number"])
    images = found.read_once(_dnd_images, url)
    if not 1 <= number <= len(images):
        raise DndxError(f"{url} describes {len(images)} images, and no {number}.")
    image = images[number - 1]
    overrides = {"cfa": str(image.cfa), "role": "noisy", "variable": "Inoisy"}
    defaults = _dnd_camera_and_iso(image, found.layout)
    if image.colour:
        defaults["white_balance"] = tuple(image.colour.white_balance.tolist())
        defaults["colour_matrix"] = as_matrix(image.colour.matrix)
    return [found.entry(overrides, defaults, truth_withheld=True, nlf=list(image.nlf))]


def _dnd_images(url: str) -> list[DndImage]:
    if find(url) is None:
        raise DndxError(f"{url} is missing. Put DND's info.mat beside images_raw.")
    with open_file(url) as file:
        return read_info(file)


def _dnd_camera_and_iso(image: DndImage, layout: Layout) -> dict[str, Any]:
    """DND states no ISO, but each of a camera's ISOs has a noise level of its own."""
    if image.origin:
        return {"camera": image.camera, "iso": image.origin["iso"]}
    beta1 = max(image.nlf[0], 1 / _ISO_PER_BETA1)
    if image.camera not in layout.cameras:
        return {"camera": image.camera, "iso": round(beta1 * _ISO_PER_BETA1)}
    camera = load_camera(layout.cameras[image.camera])
    iso = min(camera.noise, key=lambda n: abs(math.log(camera.noise_at(n)[0, 0] / beta1)))
    return {"camera": camera.name, "iso": iso}


def _eld(found: Found) -> list[SourceFrame]:
    return [found.entry({"camera": found.parts["camera"]}, {}, sequence=int(found.parts["number"]))]


def _raw_nind(found: Found) -> list[SourceFrame]:
    overrides = {"role": "reference" if found.parts["reference"] else "noisy"}
    defaults = {"iso": int(iso)} if (iso := found.parts.get("iso", "").lstrip("0")) else {}
    split = "test" if found.scene.upper().startswith("TEST_") else "train"
    return [found.entry(overrides, defaults, split=split)]


def _sid(found: Found) -> list[SourceFrame]:
    parts, is_long = found.parts, found.parts["kind"].lower() == "long"
    if is_long and found.scene in found.layout.misaligned:
        logger.warning("The authors of SID flag scene %s as misaligned.", found.scene)
    split = _SID_SPLITS.get(parts["number"][0])
    listed = found.read_once(_sid_list, f"{parts['root']}/{parts['camera']}_{split}_list.txt")
    defaults = {"exposure_time": float(parts["time"]), **listed.get(parts["number"], {})}
    return [found.entry({"role": "reference" if is_long else "noisy"}, defaults, split=split)]


def _sid_list(url: str) -> dict[str, dict[str, Any]]:
    """ISO and aperture by scene number, from a list file if it came with the download."""
    if find(url) is None:
        return {}
    with open_file(url) as file:
        lines = _SID_LIST_LINE.findall(file.read().decode("latin-1"))
    return {number: {"iso": int(iso), "f_number": float(stop)} for number, iso, stop in lines}


def _sidd(found: Found) -> list[SourceFrame]:
    parts, is_truth = found.parts, found.parts["kind"].upper() == "GT"
    path = found.file.url.removeprefix(parts["folder"])
    metadata = parts["folder"] + path.replace(f"{parts['kind']}_", "METADATA_")
    tags = found.read_once(_sidd_tags, metadata)
    overrides = {"role": "truth" if is_truth else "noisy", "variable": "x"} | tags
    overrides.pop("orientation", None)
    if code := parts.get("camera", "").upper():
        named = {"iso": parts["iso"], "exposure_time": f"1/{parts['speed']}"}
        overrides = named | {"cfa": found.layout.colour_filters.get(code)} | overrides
        overrides["camera"] = found.layout.cameras.get(code, code)
    elif not tags:
        raise DndxError(
            f"{metadata} is missing, and no folder names the phone and the ISO. Download the "
            "scene's metadata too."
        )
    defaults = {"orientation": tags.get("orientation", 1)}
    details = {"truth_of": found.file.stem.replace(parts["kind"], "NOISY")} if is_truth else {}
    return [found.entry(check_overrides(overrides), defaults, **details)]


def _sidd_blocks(found: Found) -> list[SourceFrame]:
    """Each block is a frame. The files hold nothing else, so the layout says who took them."""
    is_truth, variable = found.parts["kind"].lower() == "gt", found.parts["variable"]
    with open_lazily(found.file.url) as file:
        shapes = {name.lower(): (name, shape) for name, shape in mat_shapes(file).items()}
    variable, shape = shapes.get(variable.lower(), (variable, ()))
    if len(shape) != 4 or not 0 < shape[0] * shape[1] <= MAX_FRAMES:
        raise DndxError(
            f"{found.file.url} has no array {variable} of (image, block, y, x) with at most "
            f"{MAX_FRAMES} blocks. Download it again."
        )
    role = "truth" if is_truth else "noisy"
    common = {"role": role, "name": role, "variable": variable, "third_axis": "frames"}
    details = {"dataset": found.layout.name, "truth_withheld": found.scene.lower() == "benchmark"}
    entries = []
    for index, (image, block) in enumerate(np.ndindex(shape[:2])):
        # Frames of one scene are taken to show one picture, so each block needs its own.
        scene = f"{found.scene.lower()}-{image + 1:02d}/block-{block + 1:02d}"
        overrides = common | {"stack_index": index} | _sidd_phone(found.layout, image, shape[0])
        entries.append(SourceFrame(found.file, scene, overrides, details))
    return entries


def _sidd_phone(blocks: Layout, image: int, count: int) -> dict[str, Any]:
    if count != len(blocks.images):  # a part of the set: each image keeps its own noise
        return {"camera": f"SIDD image {image + 1:02d}", "iso": 100, "cfa": "RGGB"}
    code, iso = blocks.images[image].split()
    phones = next(layout for layout in shipped_layouts() if layout.name == "SIDD")
    return {"camera": phones.cameras[code], "iso": int(iso), "cfa": phones.colour_filters[code]}


def _sidd_tags(url: str) -> dict[str, Any]:
    """What a dump of DNG tags says about a frame, as the columns of a catalog."""
    if find(url) is None:
        logger.warning("%s is missing, so its frames have no colour data.", url)
        return {}
    try:
        with open_file(url) as file:
            tags = dict(_flattened(read_mat(file, ["metadata"])["metadata"]))
        lights = {n: int(tags.get(f"CalibrationIlluminant{n}", 0)) for n in (2, 1)}
        daylight = min(lights, key=lambda n: distance_from_daylight(lights[n]))
        return {
            "camera": tags.get("Model"),
            "iso": int(np.ravel(tags["ISOSpeedRatings"])[0]),
            "exposure_time": float(f"{tags['ExposureTime']:.6g}"),
            "f_number": round(float(tags["FNumber"]), 2),
            "cfa": "".join("RGB"[int(code)] for code in np.ravel(tags[_CFA_PATTERN])),
            "white_balance": 1 / tags["AsShotNeutral"],
            "xyz_to_camera": tags.get(f"ColorMatrix{daylight}", tags["ColorMatrix1"]),
            "orientation": int(tags.get("Orientation", 1)),
        }
    except Exception as error:  # a missing field, or one of another type
        raise DndxError(
            f"{url} is not SIDD's metadata ({error!r}). Download it again, or remove it."
        ) from error


def _flattened(directory: dict[Any, Any]) -> Iterator[tuple[str | int, Any]]:
    """Tags by name or number. Phones nest them differently; the outermost come last, and win."""
    for value in directory.values():
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict) and "ID" in inner:
                yield from _flattened({int(inner["ID"].item()): inner["Value"]})
            elif isinstance(inner, dict):
                yield from _flattened(inner)
    for name, value in directory.items():
        if isinstance(value, np.ndarray) and value.size:
            yield name, value.item() if value.size == 1 else value.ravel()
        elif isinstance(value, str):
            yield name, value.strip()


_READERS = {
    "DND": _dnd,
    "ELD": _eld,
    "RawNIND": _raw_nind,
    "SID": _sid,
    "SIDD": _sidd,
    "SIDD blocks": _sidd_blocks,
}
