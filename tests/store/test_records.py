"""Damaged records, drawn at random from the first release's store, never end in a traceback.

DNDX_FUZZ sets the number of draws for each kind, for a longer run.
"""

import json
import os
import random
from contextlib import suppress

import pytest

import dndx
from dndx.errors import DndxError
from dndx.pipeline.scoring.stored_crops import last_options, read_exports
from dndx.store.masks import mask_entries
from dndx.store.store import Store
from tests.released import record
from tests.released.test_records import FIRST

DRAWS = int(os.environ.get("DNDX_FUZZ", 15))
ODD = [None, True, -1, 0, 2**40, 1e308, float("nan"), "", "x", [], [[]], [0], {}, {"a": 1}]
SCENE = "mono"


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    store = record.unpack(FIRST, tmp_path_factory.mktemp("fuzz"))
    others = {capture["scene"] for capture in dndx.info(store)["captures"]} - {SCENE}
    paths = [*store.glob("masks/*-*"), *store.glob("exports/*-*")]
    kept = [(path, path.parent.with_name(path.name)) for path in paths]
    for path, aside in kept:
        path.rename(aside)
    dndx.remove(store, scene=others)
    for path, aside in kept:
        aside.rename(path)
    return store


def mutated(content, draw):
    if draw.random() < 0.15:
        at = draw.randrange(len(content))
        return draw.choice([content[:at], b"[" * 5000, content[:at] + b"\xff" + content[at + 1 :]])
    document = json.loads(content)
    holder = document
    if "record" in document["attributes"] and draw.random() < 0.8:
        holder = document["attributes"]["record"]
    while True:
        key = draw.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (isinstance(holder[key], dict | list) and holder[key] and draw.random() < 0.7):
            break
        holder = holder[key]
    if draw.random() < 0.25:
        del holder[key]
    else:
        holder[key] = draw.choice(ODD)
    return json.dumps(document).encode()


def pixels(path):
    return dndx.open_pairs(path).compute(scheduler="synchronous")


def scores(path):
    return dndx.open_scores(path), last_options(Store.open(path))


READERS = {
    "zarr.json": [dndx.info],
    "captures/*/zarr.json": [dndx.info, pixels],
    "captures/*/counts/zarr.json": [pixels],
    "noise/*/zarr.json": [dndx.info, dndx.open_noise, dndx.views.noise_points],
    "surveys/*/zarr.json": [lambda path: dndx.remove(path, scene=SCENE, dry_run=True)],
    "masks/*/zarr.json": [lambda path: mask_entries(Store.open(path))],
    "pairs/*/zarr.json": [dndx.info, pixels],
    "pairs/*/flags/zarr.json": [pixels],
    "crops/*/zarr.json": [scores],
    "scores/*/zarr.json": [scores],
    "exports/*/zarr.json": [lambda path: read_exports(Store.open(path))],
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("pattern", READERS)
def test_a_damaged_record_is_read_or_refused_in_words(small, pattern):
    draw, paths = random.Random(pattern), sorted(small.glob(pattern))
    originals = {path: path.read_bytes() for path in small.rglob("zarr.json")}
    for reader in READERS[pattern]:
        reader(small)
    for number in range(DRAWS):
        path = draw.choice(paths)
        path.write_bytes(mutated(originals[path], draw))
        try:
            for reader in READERS[pattern]:
                with suppress(DndxError):
                    reader(small)
            if number % 15 == 0:
                with suppress(DndxError):
                    assert not dndx.verify(small).failures
        except Exception as error:
            error.add_note(f"{path} was {path.read_bytes()[:3000]!r}")
            raise
        finally:
            # `verify` may have marked the result.
            for changed in {path, path.parent.with_name("zarr.json")} & originals.keys():
                changed.write_bytes(originals[changed])
