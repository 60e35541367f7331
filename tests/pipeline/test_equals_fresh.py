"""After any sequence of changes and commands, a store equals a fresh one from the same inputs.

DNDX_FUZZ sets the number of sequences and DNDX_SEED their seed, for a longer run.
"""

import os
import shutil
import tempfile
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test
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
}
DARKS = {f"{iso}-{n}": (iso, 0.0625, "dark") for iso in (100, 800) for n in (1, 2)}
PLACES = [(scene, name) for scene in "ab" for name in SHOTS] + [("dark", name) for name in DARKS]
ALWAYS = ("a", "long")  # a store forgets its camera file with the camera's last frame

places = st.sampled_from(PLACES)
truth_options = st.fixed_dictionaries(
    {}, optional={"method": st.sampled_from(["matched", "paper"]), "subtract_darks": st.booleans()}
)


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


class Shoot(RuleBasedStateMachine):
    """Beside the store it keeps what its user chose, from which `teardown` makes a fresh one."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.catalog, self.store = self.folder / "catalog.csv", self.folder / "store.zarr"
        self.files, self.masks, self.options, self.camera = {}, {}, {}, ()
        self.numbers = count(1)

    @initialize(has_darks=st.booleans(), options=truth_options)
    def begin(self, has_darks, options):
        for scene, name in PLACES:
            if name in ("long", "short") or (scene == "dark" and has_darks):
                self.shoot_file((scene, name))
        self.options |= options
        dndx.run(self.catalog, self.store, **SENSOR, **options)
        benchmark(self.store)

    @rule(place=places)
    def shoot_file(self, place):
        """It adds a file, or replaces one."""
        self.files[place] = shoot(*place, next(self.numbers))
        self._save(place)

    @rule(place=places)
    def delete_file(self, place):
        if place != ALWAYS and self.files.pop(place, None):
            self._path(place).unlink()
            self._save()

    @rule(first=places, second=places)
    def swap_files(self, first, second):
        if first != second and {first, second} <= self.files.keys():
            a, b, spare = self._path(first), self._path(second), self.folder / "spare"
            for old, new in ((a, spare), (b, a), (spare, b)):
                old.rename(new)
            one, other = self.files[first], self.files[second]
            self.files[first] = replace(one, counts=other.counts)
            self.files[second] = replace(other, counts=one.counts)

    @rule(scene=st.sampled_from("ab"), role=st.sampled_from(["auto", "burst", "calibration"]))
    def give_role(self, scene, role):
        for place in self.files.keys() & {(scene, "short"), (scene, "short2")}:
            self.files[place] = replace(self.files[place], role=role)
        self._save()

    @rule(which=st.integers(0, 3), rows=st.sampled_from([0, 8, 24]))
    def draw_mask(self, which, rows):
        if pairs := read_pairs(Store.open(self.store)):
            noisy = pairs[which % len(pairs)].noisy
            self.masks[noisy.digest] = np.indices((SIDE, SIDE))[0] < rows
            write_mask(Store.open(self.store), noisy, self.masks[noisy.digest])

    @rule(beta1=st.sampled_from([None, 6e-5, 9e-5]))
    def calibrate(self, beta1):
        noise = {100: {"beta1": beta1, "beta2": 1e-6}}
        self.camera = Camera(name="Camera", cfa="mono", noise=noise) if beta1 else ()
        dndx.calibrate(self.store, camera_files=self.camera, measure=not beta1)

    @rule(place=places)
    def remove(self, place):
        store = Store.open(self.store)
        labels = {(capture.scene, capture.name): capture for capture in read_captures(store)}
        if place != ALWAYS and place in labels:
            dndx.remove(store, scene=place[0], name=place[1])
            self.masks.pop(labels[place].digest, None)
            self.delete_file(place)

    @rule()
    def ingest(self):
        assert not dndx.ingest(self.catalog, self.store, prune=True).failures

    @rule(options=truth_options)
    def run(self, options):
        self.options |= options
        dndx.run(self.catalog, self.store, prune=True, **options)
        assert not outdated_pairs(Store.open(self.store))

    @rule()
    def make_ground_truth(self):
        """It redoes or drops just the pairs that were said to be out of date."""
        dndx.calibrate(self.store)
        store = Store.open(self.store)
        outdated, before = outdated_pairs(store), {pair.entry.slot for pair in read_pairs(store)}
        kept = dndx.make_ground_truth(self.store).kept
        assert {pair.entry.slot for pair in kept} == before - outdated.keys()

    @rule()
    def score(self):
        store = Store.open(self.store)
        if outdated_pairs(store):
            with pytest.raises(dndx.DndxError, match="out of date"):
                benchmark(self.store)
        elif read_pairs(store):
            benchmark(self.store)

    def teardown(self):
        try:
            if self.store.exists():
                self._compare(self.folder / "fresh.zarr")
        finally:
            shutil.rmtree(self.folder)

    def _compare(self, fresh):
        self.run({})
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
        assert found == wanted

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


def test_a_store_equals_a_fresh_one(monkeypatch):
    # Within the tolerances a kept pair may differ. Without them it has the same bits.
    monkeypatch.setattr("dndx.pipeline.truth.plan._NOISE_TOLERANCE", 1e-12)
    monkeypatch.setattr("dndx.pipeline.truth.plan._BLACK_TOLERANCE", 0)
    quick = settings(
        max_examples=int(os.environ.get("DNDX_FUZZ", 8)),
        stateful_step_count=16,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(int(os.environ.get("DNDX_SEED", 0)))(Shoot), settings=quick)
