"""A published data set's card, contact sheet, list of pairs and Croissant file."""

import hashlib
import io
import json
import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np
from PIL import Image, ImageDraw, ImageOps

from dndx.graphs.tasks import Delayed, task
from dndx.kernels.geometry import Box
from dndx.kernels.types import Array
from dndx.records.publication import Card
from dndx.sources.catalog.csv import csv_text
from dndx.store.pairs import StoredPair
from dndx.store.splits import split_of
from dndx.views.rendering import Tone
from dndx.views.thumbnails import DownsampleGrid, PairPixels, Read

_CELL, _GAP, _COLUMNS_OF_SHEET = (240, 160), 4, 5
_MOST_PICTURES = 200
# Signs anywhere, those that begin a block, an entity, and an underscore that is not within a word.
_MARKUP = re.compile(
    r"[\\`*\[\]<>|~$]|^[-+=#]|#$|(?<=^\d)[.)](?!\S)|&(?! )|(?<![^\W_])_|_(?![^\W_])"
)
# The columns of pairs.csv, with their types in schema.org.
_COLUMNS = {
    "camera": ("Text", "The camera."),
    "scene": ("Text", "The scene."),
    "name": ("Text", "The noisy frame's name in its scene."),
    "iso": ("Integer", "The noisy frame's ISO speed."),
    "split": ("Text", "The split. That named test has no published ground truth."),
    "verdict": ("Text", "How far the ground truth can be trusted: good, fair or poor."),
    "truth_psnr": ("Float", "The estimated PSNR of the ground truth itself, in dB."),
    "truth_psnr_low": ("Float", "The lower end of its 90% interval."),
    "truth_psnr_high": ("Float", "The upper end of its 90% interval."),
    "valid_fraction": ("Float", "The share of pixels that have ground truth."),
}
_CROISSANT_TERMS = (
    *("citeAs", "column", "extract", "field", "fileProperty", "fileObject", "fileSet", "format"),
    *("includes", "isLiveDataset", "jsonPath", "key", "md5", "parentField", "path", "recordSet"),
    *("references", "regex", "repeated", "replace", "samplingRate", "separator", "source"),
    *("subField", "transform", "equivalentProperty"),
)


@dataclass(frozen=True)
class Entry:
    pair: StoredPair
    camera: str  # its public label
    is_hidden: bool
    picture: Array


def picture(pixels: PairPixels) -> Delayed:
    """Of the noisy frame, which is public in every split."""
    grid = DownsampleGrid.over(pixels.cfa, pixels.shape, 2 * _CELL[0])
    return task("pictures", _finish_picture, pixels, grid.gather(_colours, pixels.noisy))


def _colours(grid: DownsampleGrid, box: Box, read: Read) -> dict[str, Array]:
    return {"noisy": grid.colours(read(box))}


def _finish_picture(pixels: PairPixels, found: dict[str, Array]) -> Array:
    tone = Tone.fit(pixels.cfa, pixels.colour, found["noisy"])
    upright = np.ascontiguousarray(pixels.orientation.upright(tone.picture(found["noisy"])))
    return np.asarray(ImageOps.pad(Image.fromarray(upright), _CELL, color="white"))


def pages(card: Card, day: str, entries: Sequence[Entry], crops: int) -> dict[str, bytes]:
    """The files beside the store, by name. `crops` counts those of the test split."""
    rows = [_row(entry) for entry in entries]
    table = csv_text(list(_COLUMNS), ([row[n] for n in _COLUMNS] for row in rows)).encode()
    scenes = {(entry.camera, entry.pair.noisy.scene): entry for entry in reversed(entries)}
    shown = [scenes[key] for key in sorted(scenes)][:_MOST_PICTURES]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dndx.views"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"text": _as_text, "shell": shlex.quote}
    readme = environment.get_template("card.md").render(
        card=card,
        day=day,
        rows=rows,
        cameras=_cameras(entries),
        shown=shown,
        crops=crops,
        hidden=sum(entry.is_hidden for entry in entries),
        url=f"{card.url.rstrip('/')}/data.zarr" if card.url else "data.zarr",
        citation=_citation(card, day),
    )
    return {
        "README.md": readme.encode(),
        "scenes.jpg": _contact_sheet([entry.picture for entry in shown]),
        "pairs.csv": table,
        "croissant.json": json.dumps(_croissant(card, day, table), indent=1).encode(),
        ".nojekyll": b"",  # or GitHub Pages would leave files out
    }


def _as_text(text: object) -> str:
    """Markdown that shows just these characters, on one line."""
    line = " ".join(str(text).split())
    return _MARKUP.sub(lambda found: f"&#{ord(found[0])};", line)


def _row(entry: Entry) -> dict[str, Any]:
    noisy, summary = entry.pair.noisy, entry.pair.summary
    row = {name: getattr(noisy, name) for name in ("scene", "name", "iso")}
    row |= {"camera": entry.camera, "split": split_of(noisy), "verdict": summary.verdict}
    for name in ("truth_psnr", "truth_psnr_low", "truth_psnr_high"):
        value = getattr(summary, name)
        row[name] = round(float(value), 1) if np.isfinite(value) else ""
    return row | {"valid_fraction": round(float(summary.fractions["valid"]), 3)}


def _cameras(entries: Sequence[Entry]) -> list[dict[str, Any]]:
    """As in Table 1 of the paper."""
    by_camera = defaultdict(list)
    for entry in entries:
        by_camera[entry.camera].append(entry.pair.noisy)
    return [
        {
            "name": camera,
            "scenes": len({frame.scene for frame in frames}),
            "pairs": len(frames),
            "megapixels": max(np.prod(frame.shape) for frame in frames) / 1e6,
            "filters": sorted({frame.cfa for frame in frames}),
            "isos": sorted({frame.iso for frame in frames}),
        }
        for camera, frames in sorted(by_camera.items())
    ]


def _contact_sheet(pictures: Sequence[Array]) -> bytes:
    columns = min(len(pictures), _COLUMNS_OF_SHEET)
    width, height = (side + _GAP for side in _CELL)
    size = columns * width - _GAP, -(-len(pictures) // columns) * height - _GAP
    sheet = Image.new("RGB", size, "white")
    draw = ImageDraw.Draw(sheet)
    for index, each in enumerate(pictures):
        left, top = index % columns * width, index // columns * height
        sheet.paste(Image.fromarray(each), (left, top))
        draw.text(
            (left + 5, top + 2),
            str(index + 1),
            "white",
            font_size=18,
            stroke_width=2,
            stroke_fill="black",
        )
    sheet.save(buffer := io.BytesIO(), "jpeg", quality=88)
    return buffer.getvalue()


def _citation(card: Card, day: str) -> str:
    made = (
        f"{', '.join(card.authors)} ({day[:4]}). {card.title}, version {card.version}. {card.url}"
    )
    return card.citation or made.strip()


def _croissant(card: Card, day: str, table: bytes) -> dict[str, Any]:
    context = {
        "@language": "en",
        "@vocab": "https://schema.org/",
        "sc": "https://schema.org/",
        "cr": "http://mlcommons.org/croissant/",
        "rai": "http://mlcommons.org/croissant/RAI/",
        "dct": "http://purl.org/dc/terms/",
        "conformsTo": "dct:conformsTo",
        "dataType": {"@id": "cr:dataType", "@type": "@vocab"},
        **{term: {"@id": f"cr:{term}", "@type": "@json"} for term in ("data", "examples")},
        **{term: f"cr:{term}" for term in _CROISSANT_TERMS},
    }
    listing = {"contentUrl": "pairs.csv", "sha256": hashlib.sha256(table).hexdigest()}
    columns = [
        _node("Field", f"pairs/{name}", description=meaning, dataType=f"sc:{kind}")
        | {"source": {"fileObject": {"@id": "pairs.csv"}, "extract": {"column": name}}}
        for name, (kind, meaning) in _COLUMNS.items()
    ]
    return {
        "@context": context,
        "@type": "sc:Dataset",
        "conformsTo": "http://mlcommons.org/croissant/1.0",
        "name": card.title,
        "description": card.description or "Noisy raw photographs and their ground truth.",
        "creator": [{"@type": "sc:Person", "name": author} for author in card.authors],
        "license": card.license,
        "version": card.version,
        "datePublished": day,
        "citeAs": _citation(card, day),
        **({"url": card.url} if card.url else {}),
        "distribution": [
            _node("FileObject", "pairs.csv", encodingFormat="text/csv", **listing),
            _node(
                "FileSet", "data.zarr", encodingFormat="application/x-zarr", includes="data.zarr/**"
            ),
        ],
        "recordSet": [_node("RecordSet", "pairs", field=columns)],
    }


def _node(kind: str, name: str, **properties: Any) -> dict[str, Any]:
    return {"@type": f"cr:{kind}", "@id": name, "name": name, **properties}
