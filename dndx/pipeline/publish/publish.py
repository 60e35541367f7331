"""Write a store's pairs as a data set for any static web host."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from pydantic import ValidationError

from dndx.cluster.jobs import Job
from dndx.errors import DndxError, UsageError, first_few
from dndx.formats.yaml import load_yaml
from dndx.graphs.tasks import task
from dndx.pipeline.publish.public_store import PublicStore, run_all
from dndx.pipeline.publish.selection import open_and_hidden
from dndx.pipeline.scoring.crops import PairReader, crop_options, find_crops, input_keys, keep_crops
from dndx.pipeline.scoring.stored_crops import CropSet, write_published
from dndx.pipeline.truth.outdated import current_truth
from dndx.records.fields import from_json, to_json
from dndx.records.printing import short_repr
from dndx.records.publication import Card, Publication, TestImage
from dndx.records.scoring import CropOptions, ExportedImage, ExportRecord
from dndx.schema import FORMAT_VERSION, KINDS
from dndx.store.captures import read_captures
from dndx.store.filesystem import Files
from dndx.store.groups import METADATA, PUBLISHED, group_metadata, parse_object
from dndx.store.locks import exclusive
from dndx.store.openers import select_pairs
from dndx.store.pairs import StoredPair
from dndx.store.results import fingerprint
from dndx.store.store import Location, Store
from dndx.views import card as views
from dndx.views.thumbnails import PairPixels

_DATA, _SUMS = "data.zarr", "SHA256SUMS"
_ROOT = {"dndx": {"format_version": FORMAT_VERSION}}


@dataclass(frozen=True)
class PublishResult:
    """The `url` of the store, and the numbers of pairs with their truth and without."""

    url: str
    version: str
    pairs: int
    test_pairs: int

    __repr__ = short_repr


def publish(
    store: Location,
    out: str | os.PathLike[str],
    card: str | os.PathLike[str] | Mapping[str, Any],
    *,
    crops: int | None = None,
    crop_size: int | None = None,
    seed: int | None = None,
    **filters: Any,
) -> PublishResult:
    """Write a data set for a static web host. The split "test" goes without its ground truth.

    A call that was interrupted goes on where it stopped. Readers see the version that was there
    before, until the new one is whole.

    Parameters
    ----------
    store : path or URL
        A store with ground truth. It notes the test split's crops, for `score`.
    out : path or URL
        The folder that gets `data.zarr`, `README.md`, `SHA256SUMS` and `croissant.json`.
    card : path or dict
        A YAML file with `title`, `authors`, `license` and `version`, and optionally `description`,
        `url`, `citation` and `contact`. Other data needs another version.
    crops, crop_size, seed : int, optional
        The test split's crops, as in `benchmark`.
    **filters
        Those of `open_pairs`. Poor pairs are left out unless `verdict` names them.

    Returns
    -------
    PublishResult
        The `url` of the published store, its `version`, and the numbers of its `pairs` with truth
        and of its `test_pairs`.
    """
    stated, source, folder = _read_card(card), Store.open(store), Files(out)
    pairs, captures = select_pairs(source, filters), read_captures(source)
    if variants := [pair.method for pair in pairs if pair.parameters.variant]:
        raise UsageError(
            f"{variants[0]!r} is not the main truth, which alone is published and judges "
            "submissions. Leave that method out, or write its files with `dndx export`."
        )
    if not filters.get("verdict"):
        pairs = [pair for pair in pairs if pair.summary.verdict != "poor"]
    shown, hidden = open_and_hidden(current_truth(source, pairs), captures)
    options = crop_options(source, crops, crop_size, seed, quietly=not hidden)
    sets = _crops(source, hidden, options) if hidden else []
    hidden = [chosen.pair for chosen in sets]
    if not (shown or hidden):
        raise DndxError(f"No pair of {source} can be published. `dndx info` shows their verdicts.")
    public = PublicStore(source, captures, shown, hidden)
    export = _export(source, sets, options, stated.version)
    key = fingerprint(public.key, export)
    target = Store(Files(f"{folder.url}/{_DATA}"))
    _begin(target)
    with exclusive(target.files):
        day = _date(target, stated.version, key)
        listed = [(pair, public.cameras[pair.noisy.camera], False) for pair in shown]
        listed += [(pair, public.cameras[pair.noisy.camera], True) for pair in hidden]
        jobs = [
            Job(p.label, partial(views.picture, PairPixels.stored(source, p))) for p, *_ in listed
        ]
        entries = [
            views.Entry(*each, picture)
            for each, picture in zip(listed, run_all("pictures", jobs), strict=True)
        ]
        pages = views.pages(stated, day, entries, sum(len(chosen.crops) for chosen in sets))
        _check_own(folder, pages)
        groups, test_groups = public.write(target)
        images = tuple(map(_test_image, test_groups, sets))
        record = Publication(card=stated, date=day, key=key, export=export, images=images)
        _release(folder, target, groups, record, pages)
    if sets:
        write_published(source, export)
    return PublishResult(str(target), stated.version, len(shown), len(hidden))


def _read_card(card: str | os.PathLike[str] | Mapping[str, Any]) -> Card:
    name = "The card" if isinstance(card, Mapping) else os.fspath(card)
    keys = [field.name for field in fields(Card)]
    try:
        # As text, or version 1.10 would be version 1.1.
        given = card if isinstance(card, Mapping) else load_yaml(Path(card), as_text=True)
        if not isinstance(given, Mapping):
            raise UsageError(f"{name} must have lines such as `title: Desk lamps`.")
        given = {"license" if key == "licence" else key: value for key, value in given.items()}
        if unknown := given.keys() - set(keys):
            raise UsageError(f"{name} has {first_few(unknown)}; its keys are {', '.join(keys)}.")
        return from_json(Card, given | {"version": str(given.get("version", ""))})
    except (OSError, yaml.YAMLError) as error:
        raise DndxError(f"{name} cannot be read: {error}.") from None
    except ValidationError as error:
        raise UsageError(f"{name} needs a text for `{error.errors()[0]['loc'][0]}`.") from None


def _crops(store: Store, pairs: Sequence[StoredPair], options: CropOptions) -> list[CropSet]:
    sets, new, failures = find_crops(store, pairs, options)
    if failures:
        raise DndxError(str(failures[0]))
    keep_crops(store, new)
    return [chosen for chosen in sets if chosen.crops]


def _export(
    store: Store, sets: Sequence[CropSet], options: CropOptions, version: str
) -> ExportRecord:
    readers = [PairReader(store, chosen.pair) for chosen in sets]
    keys = input_keys(readers, [chosen.crops[0].box for chosen in sets])
    images = (
        ExportedImage(
            digest=chosen.pair.noisy.digest,
            label=chosen.pair.label,
            boxes=tuple(crop.box for crop in chosen.crops),
            input_key=key,
            noise=tuple(map(tuple, reader.noise.tolist())),
        )
        for chosen, reader, key in zip(sets, readers, keys, strict=True)
    )
    return ExportRecord(options, tuple(images), version)


def _test_image(group: str, chosen: CropSet) -> TestImage:
    return TestImage(
        capture=group,
        sigma=np.array([crop.sigma for crop in chosen.crops]),
        sigma_srgb=np.array([crop.sigma_srgb for crop in chosen.crops]),
    )


def _published(target: Store) -> Any:
    """The root's record; None while the first version is unfinished, False for another folder."""
    root = parse_object(target.files.read_one(METADATA)) or {}
    return root.get("attributes", {}).get(PUBLISHED, False)


def _begin(target: Store) -> None:
    if _published(target) is False:
        if target.files.names():
            raise DndxError(
                f"{target} was not written by `dndx publish`, and is left as it is. Name another "
                "folder."
            )
        target.files.write({METADATA: group_metadata(_ROOT | {PUBLISHED: None})}, durable=True)


def _date(target: Store, version: str, key: str) -> str:
    """Of this version. Raises if it is there with other data."""
    before = _published(target)
    if not before or (last := from_json(Publication, before)).card.version != version:
        return date.today().isoformat()
    if last.key != key:
        raise DndxError(
            f"Version {version} is published at {target} with other data, and is left as it is. "
            "Raise `version` in the card, or name another folder."
        )
    return last.date


def _check_own(folder: Files, pages: Mapping[str, bytes]) -> None:
    noted = (folder.read_one(_SUMS) or b"").decode(errors="replace")
    if noted and f"  {_DATA}/{METADATA}\n" not in noted:
        raise _not_own(folder, _SUMS)
    for (name, new), old in zip(pages.items(), folder.read(list(pages)), strict=True):
        if old and old != new and _line(name, _checksum(old)) not in noted:
            raise _not_own(folder, name)


def _not_own(folder: Files, name: str) -> DndxError:
    return DndxError(
        f"{folder.url}/{name} is not as `dndx publish` wrote it, and is left as it is. Move it "
        "away, or name another folder."
    )


def _release(
    folder: Files,
    target: Store,
    groups: Sequence[str],
    record: Publication,
    pages: dict[str, bytes],
) -> None:
    """One file, the root's metadata, turns readers from the old version to the new."""
    files, kinds = target.files, sorted({group.partition("/")[0] for group in groups})
    jobs = [Job(group, partial(task, "checksums", _read_back, files, group)) for group in groups]
    sums, below = {}, {}
    for kind in kinds:
        content = files.read_one(f"{kind}/{METADATA}") or b""
        sums[f"{kind}/{METADATA}"], below[kind] = _checksum(content), json.loads(content)
    for own_sums, metadata in run_all("checksums", jobs):
        sums |= own_sums
        below |= metadata
    root = group_metadata(_ROOT | {PUBLISHED: to_json(record)}, below)
    sums = {f"{_DATA}/{name}": each for name, each in (sums | {METADATA: _checksum(root)}).items()}
    sums |= {name: _checksum(content) for name, content in pages.items()}
    files.write({METADATA: root}, durable=True)
    folder.write(pages, durable=True)
    lines = "".join(_line(name, sums[name]) for name in sorted(sums))
    folder.write({_SUMS: lines.encode()}, durable=True)
    for kind in KINDS:
        names = [f"{kind}/{name}" for name in files.names(kind) if name != METADATA]
        for stale in set(names) - set(groups) if kind in kinds else [kind]:
            files.remove(stale)


def _read_back(files: Files, group: str) -> tuple[dict[str, str], dict[str, Any]]:
    """The checksums of a group's files, and the metadata among them."""
    sums, metadata = {}, {}
    for name in sorted(files.sizes(group)):
        content = files.read_one(name) or b""
        sums[name] = _checksum(content)
        if name.endswith(f"/{METADATA}"):
            metadata[name.removesuffix(f"/{METADATA}")] = json.loads(content)
    return sums, metadata


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _line(name: str, checksum: str) -> str:
    return f"{checksum}  {name}\n"
