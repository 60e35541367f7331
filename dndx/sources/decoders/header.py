"""What can be known of a raw file without decoding it. LibRaw decodes to tell nearly anything."""

from dataclasses import dataclass
from typing import IO, Any

import rawpy

from dndx.kernels.cfa import ColourFilter
from dndx.sources.decoders.dng_tags import read_dng_layout
from dndx.sources.decoders.exif import read_exif
from dndx.sources.decoders.patterns import shortest_period
from dndx.sources.decoders.raw import open_raw


@dataclass(frozen=True)
class Header:
    channels: tuple[str, ...]
    shape: tuple[int, int, int]
    tags: dict[str, Any]


def raw_header(file: IO[bytes], stated: dict[str, Any]) -> Header | None:
    """None where only decoding can tell, which also finds the words for a bad file."""
    tags, dng = read_exif(file), read_dng_layout(file)
    try:
        with open_raw(file) as raw:
            sizes, colours = raw.sizes, raw.color_desc[: raw.num_colors]
    except rawpy.LibRawError:
        return None
    if not (dng or tags.keys() >= {"camera", "iso"}):
        return None
    if "cfa" in stated:
        cfa = ColourFilter.parse(stated["cfa"])
    elif dng:
        cfa = ColourFilter.parse("mono") if dng.pattern is None else shortest_period(dng.pattern)
    elif colours == b"RGB" and "FUJI" not in tags["camera"].upper():
        cfa = ColourFilter.parse("RGGB")  # every phase has these channels
    else:
        return None
    shape = len(cfa.channels), sizes.height // cfa.period[0], sizes.width // cfa.period[1]
    return Header(cfa.channels, shape, {"camera": dng and dng.camera} | tags)
