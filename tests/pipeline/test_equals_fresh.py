"""After any sequence of changes and commands, a store equals a fresh one from the same inputs.

Each sequence takes every step twice, in random order. DNDX_FUZZ sets the number of sequences.
"""

import os
import random
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import dndx
from dndx.calibration.camera import Camera
from dndx.pipeline.truth.outdated import outdated_pairs
from dndx.schema import KINDS
from dndx.store.captures import read_captures
from dndx.store.masks import write_mask
from dndx.store.pairs import read_pairs
from dndx.store.store import Store

SIDE, BLACK, WHITE = 64, 256, 4095
SENSOR = {"cfa": "mono", "camera": "Camera", "black_level": BLACK, "white_level": WHITE}
# ISO, seconds and role of the files that a scene, or the folder of dark frames, may have.
SHOTS = {
    "long": (100, 1.0, "auto"),
    "long2": (100, 1.0, "auto"),
    "short": (800, 0.0625, "auto"),
    "short2": (800, 0.0625, "auto"),
    "short3": (800, 0.0625, "auto"),
    "middle": (200, 0.25, "auto"),
}
DARKS = {f"{iso}-{n}": (iso, 0.0625, "dark") for iso in (100, 800) for n in (1, 2)}
PLACES = [(scene, name) for scene in "ab" for name in SHOTS] + [("dark", name) for name in DARKS]
ALWAYS = ("a", "long")  # a store forgets its camera file with the camera's last frame
METHODS, SWITCH = [None, "matched", "paper"], [None, True, False]


@dataclass(frozen=True)
class File:
    iso: int
    seconds: float
    role: str
    counts: np.ndarray


def shoot(scene, name, number):
    iso, seconds, role = (SHOTS | DARKS)[name]
    rng, gain = np.random.default_rng(number), iso / 400
    picture = ndimage.gaussian_filter(np.random.default_rng(ord(scene[0])).random((SIDE, SIDE)), 4)
    light = 200 + 8000 * (picture - picture.min()) / np.ptp(picture)
    counts = rng.normal(BLACK, 3, light.shape) + np.random.default_rng(0).normal(0, 2, SIDE)
    if role == "dark":
        counts[*rng.integers(4, SIDE - 4, (2, 3))] += 400  # as many hot pixels, in other places
    else:
        counts += gain * rng.poisson(light * seconds)
    return File(iso, seconds, role, counts.round().astype(np.uint16))


def blur(noisy, nlf):
    return ndimage.uniform_filter(noisy, 3, axes=(0, 1))


def benchmark(store):
    try:
        dndx.benchmark(store, {"blur": blur}, spaces=["raw"], crops=1, crop_size=16, version="1")
    except dndx.DndxError as error:  # swapped files may leave no pair with a valid crop
        if "room for a crop" not in str(error):
            raise


def attempt(opener, store):
    """A store may have no pairs, and so no scores."""
    try:
        return opener(store).compute(scheduler="synchronous")
    except dndx.DndxError:
        return xr.Dataset()


class Shoot:
    """Beside the store it keeps what its user chose, from which `compare` makes a fresh one."""

    def __init__(self, folder, draw):
        self.folder, self.draw, self.numbers = folder, draw, count(1)
        self.catalog, self.store = folder / "catalog.csv", folder / "store.zarr"
        self.files, self.masks, self.options, self.camera = {}, {}, {}, ()
        for scene, name in PLACES:
            if name in ("long", "short") or draw.random() < 0.5:
                self._shoot((scene, name))
        dndx.run(self.catalog, self.store, **SENSOR)
        benchmark(self.store)

    def shoot_picture(self):
        """It adds a file, or replaces one."""
        self._shoot((self.draw.choice("ab"), self.draw.choice(list(SHOTS))))

    def shoot_dark(self):
        self._shoot(("dark", self.draw.choice(list(DARKS))))

    def delete_file(self):
        self._delete(self.draw.choice(sorted(self.files)))

    def swap_files(self):
        first, second = self.draw.sample(sorted(self.files), 2)
        a, b, spare = self._path(first), self._path(second), self.folder / "spare"
        for old, new in ((a, spare), (b, a), (spare, b)):
            old.rename(new)
        one, other = self.files[first], self.files[second]
        self.files[first] = replace(one, counts=other.counts)
        self.files[second] = replace(other, counts=one.counts)

    def give_role(self):
        scene, role = self.draw.choice("ab"), self.draw.choice(["auto", "burst", "noisy"])
        for place in self.files.keys() & {(scene, name) for name in SHOTS if "short" in name}:
            self.files[place] = replace(self.files[place], role=role)
        self._save()

    def draw_mask(self):
        if pairs := read_pairs(Store.open(self.store)):
            noisy = self.draw.choice(pairs).noisy
            self.masks[noisy.digest] = np.indices((SIDE, SIDE))[0] < self.draw.randrange(24)
            write_mask(Store.open(self.store), noisy, self.masks[noisy.digest])

    def calibrate(self):
        beta1 = self.draw.choice([None, 6e-5, 9e-5])
        noise = {100: {"beta1": beta1, "beta2": 1e-6}}
        self.camera = Camera(name="Camera", cfa="mono", noise=noise) if beta1 else ()
        dndx.calibrate(self.store, camera_files=self.camera, measure=not beta1)

    def remove(self):
        capture = self.draw.choice(read_captures(Store.open(self.store)))
        if (capture.scene, capture.name) != ALWAYS:
            dndx.remove(self.store, scene=capture.scene, name=capture.name)
            self.masks.pop(capture.digest, None)
            self._delete((capture.scene, capture.name))

    def ingest(self):
        assert not dndx.ingest(self.catalog, self.store, prune=True).failures

    def run(self):
        options = {"method": self.draw.choice(METHODS), "subtract_darks": self.draw.choice(SWITCH)}
        options["burst_frames"] = self.draw.choice([None, 1, 2, "all"])
        options["bracket"] = self.draw.choice(SWITCH)
        self.options |= {name: value for name, value in options.items() if value is not None}
        dndx.run(self.catalog, self.store, prune=True, **options)

    def make_ground_truth(self):
        """It redoes or drops just the pairs that were said to be out of date."""
        dndx.calibrate(self.store)
        store = Store.open(self.store)
        outdated, before = outdated_pairs(store), {pair.entry.slot for pair in read_pairs(store)}
        kept = dndx.make_ground_truth(self.store).kept
        assert {pair.entry.slot for pair in kept} == before - outdated.keys()

    def score(self):
        store = Store.open(self.store)
        if outdated_pairs(store):
            with pytest.raises(dndx.DndxError, match="out of date"):
                benchmark(self.store)
        elif read_pairs(store):
            benchmark(self.store)

    def compare(self):
        fresh = self.folder / f"fresh{next(self.numbers)}.zarr"
        dndx.run(self.catalog, self.store, prune=True)
        dndx.ingest(self.catalog, fresh, **SENSOR)
        for capture in read_captures(Store.open(fresh)):
            if capture.digest in self.masks:
                write_mask(Store.open(fresh), capture, self.masks[capture.digest])
        dndx.run(self.catalog, fresh, camera_files=self.camera, **self.options)
        if read_pairs(Store.open(fresh)):
            benchmark(self.store)
            benchmark(fresh)
        for opener in (dndx.open_captures, dndx.open_noise, dndx.open_pairs, dndx.open_scores):
            found, wanted = (
                attempt(opener, store).drop_vars("seconds", errors="ignore")
                for store in (self.store, fresh)
            )
            xr.testing.assert_identical(found, wanted)
        assert dndx.info(self.store) == dndx.info(fresh)
        found, wanted = (
            {kind: len([*store.glob(f"{kind}/*-*")]) for kind in KINDS}
            for store in (self.store, fresh)
        )
        if not wanted["crops"]:  # old ones keep the store's crop options until new ones are chosen
            del found["crops"], wanted["crops"]
        assert found == wanted

    def _shoot(self, place):
        self.files[place] = shoot(*place, next(self.numbers))
        self._save(place)

    def _delete(self, place):
        if place != ALWAYS and self.files.pop(place, None):
            self._path(place).unlink()
            self._save()

    def _path(self, place):
        return self.folder.joinpath(*place).with_suffix(".npy")

    def _save(self, *changed):
        for place in changed:
            self._path(place).parent.mkdir(exist_ok=True)
            np.save(self._path(place), self.files[place].counts)
            os.utime(self._path(place), (1e9, 1e9))  # so that neither size nor time tells
        rows = [
            f"{scene}/{name}.npy,{scene},{file.iso},{file.seconds},{file.role}\n"
            for (scene, name), file in sorted(self.files.items())
        ]
        self.catalog.write_text("path,scene,iso,exposure_time,role\n" + "".join(rows))


@pytest.mark.parametrize("seed", range(int(os.environ.get("DNDX_FUZZ", 4))))
def test_a_store_equals_a_fresh_one(tmp_path, monkeypatch, seed):
    # Within the tolerances a kept pair may differ. Without them it has the same bits.
    monkeypatch.setattr("dndx.pipeline.truth.plan._NOISE_TOLERANCE", 1e-12)
    monkeypatch.setattr("dndx.pipeline.truth.plan._BLACK_TOLERANCE", 0)
    draw = random.Random(seed)
    state = Shoot(tmp_path, draw)
    steps = 2 * [name for name in vars(Shoot) if not name.startswith("_") and name != "compare"]
    draw.shuffle(steps)
    for step in steps:
        print(step)  # shown if the test fails
        getattr(state, step)()
        # Often, or a later change would redo the pair that an earlier one should have.
        if draw.random() < 0.3:
            print("compare")
            state.compare()
    state.compare()
