"""The frames of one scene as a camera would save them, each noisy one with its true answer."""

import json
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dndx.calibration.camera import Camera
from dndx.errors import DndxError, UsageError
from dndx.formats.dng import DngTags, write_dng
from dndx.kernels.types import Array
from dndx.limits import check_simulated_shape
from dndx.schema import PLANES
from dndx.simulation.camera import SimulatedCamera
from dndx.simulation.noise import with_noise
from dndx.simulation.options import Changes, Sensor
from dndx.simulation.pair import reference_poses
from dndx.simulation.recipe import Recipe
from dndx.writing import check_folder_replaceable, flush, write_text, write_whole

_REFERENCE_SECONDS = 0.5
_START = datetime(2020, 1, 1, 12)

_ANSWER = "answer.json"
_ARRAYS = ".answer.npz"


@dataclass(frozen=True)
class Shot:
    name: str
    counts: Array
    tags: DngTags
    answer: dict[str, Any]  # JSON values
    arrays: dict[str, Array]  # latent image and masks, as (channel, y, x)


class SceneShoot:
    """Making it checks the recipe against the camera; nothing is rendered until `shots`."""

    def __init__(self, recipe: Recipe, camera: Camera, darks: xr.DataArray | None = None) -> None:
        self.recipe, self.model, self.darks = recipe, camera, darks
        self.sensor = Sensor.of(camera, **recipe.stated(Sensor))
        self.stated = Changes(**recipe.stated(Changes))
        self.base_iso = camera.base_iso or min(camera.noise)
        if recipe.shape != "full":
            self.shape = recipe.shape
        elif camera.height and camera.width:
            self.shape = (camera.height, camera.width)
        else:
            raise UsageError(f"{camera.name} states no width and height. Give a shape in pixels.")
        check_simulated_shape(self.shape)
        if not recipe.burst and min(recipe.isos) * self.stated.exposure_ratio <= self.base_iso:
            raise UsageError(
                f"ISO {min(recipe.isos)} is not above the base ISO {self.base_iso} of "
                f"{camera.name}, so it makes no pair. Give a higher ISO or an exposure ratio; for "
                "several frames at base ISO, ask for more references."
            )

    def shots(self) -> Iterator[Shot]:
        """One frame at a time, references first, so that a full-size scene fits in memory."""
        recipe = self.recipe
        # The name is part of the seed, so a scene does not change when others are added.
        chance, rng = np.random.default_rng([recipe.seed, *recipe.name.encode()]).spawn(2)
        camera = SimulatedCamera(recipe.scene, self.shape, self.sensor, rng, self.stated)
        yield from self._bursts(camera, chance) if recipe.burst else self._pairs(camera, chance)

    def _pairs(self, camera: SimulatedCamera, chance: np.random.Generator) -> Iterator[Shot]:
        recipe = self.recipe
        flaws = self._changes(chance)
        yield from self._references(camera, flaws, chance)
        gains = {iso: self._changes(chance).gain for iso in recipe.isos}
        taken: Counter[int] = Counter()
        for iso in recipe.isos:
            taken[iso] += 1
            # Frames of one scene share the reference, and so its error in the black level.
            offset = flaws.offset * gains[iso] / flaws.gain
            changes = replace(self._changes(chance), gain=gains[iso], offset=offset)
            name = f"iso{iso}-{taken[iso]}" if recipe.isos.count(iso) > 1 else f"iso{iso}"
            yield self._noisy(camera, changes, name, iso, recipe.references + taken.total())

    def _bursts(self, camera: SimulatedCamera, chance: np.random.Generator) -> Iterator[Shot]:
        """Every frame has its latent image, since any may become the noisy one."""
        isos = np.repeat(self.recipe.isos, self.recipe.burst).tolist()
        for number, iso in enumerate(isos, 1):
            changes = replace(self._changes(chance), gain=self.stated.gain, offset=0.0)
            yield self._noisy(camera, changes, f"iso{iso}-{number}", iso, number, chance.random())

    def _changes(self, chance: np.random.Generator) -> Changes:
        drawn = Changes.random(chance)
        if self.recipe.is_controlled:
            drawn = Changes(gain=drawn.gain)
        return replace(drawn, **self.recipe.stated(Changes))

    def _references(
        self, camera: SimulatedCamera, flaws: Changes, chance: np.random.Generator
    ) -> Iterator[Shot]:
        count = self.recipe.references
        poses = reference_poses(count, chance)
        if self.recipe.is_controlled:
            poses = [poses[0]] * count
        name = f"{self.recipe.name}-reference"
        for number, pose in enumerate(poses, 1):
            read = self._read_noise(camera, self.base_iso, number)
            planes = camera.reference(self._noise(self.base_iso), flaws, pose, read=read)
            counts = self.sensor.counts(planes)
            del planes, read  # a full-size scene keeps one frame at a time
            yield Shot(
                f"{name}-{number}" if count > 1 else name,
                counts,
                self._tags(self.base_iso, _REFERENCE_SECONDS * 2**self.recipe.nd_filter, number),
                self._answer("reference", self.base_iso, pose),
                {"hot": camera.hot(flaws)} if flaws.hot_pixels else {},
            )

    def _noisy(
        self,
        camera: SimulatedCamera,
        changes: Changes,
        name: str,
        iso: int,
        number: int,
        phase: float = 0.0,
    ) -> Shot:
        read = self._read_noise(camera, iso, number)
        noisy, latent = camera.noisy(camera.latent(changes, phase), self._noise(iso), changes, read)
        seconds = _REFERENCE_SECONDS * self.base_iso / (iso * changes.exposure_ratio)
        answer = {"alpha1": changes.alpha1, "alpha2": changes.alpha2, "rotation": changes.rotation}
        masks = {"moved": camera.moved(changes)} if changes.moved_object else {}
        masks |= {"dead": camera.dead} if self.sensor.dead_pixels else {}
        return Shot(
            f"{self.recipe.name}-{name}",
            self.sensor.counts(noisy),
            self._tags(iso, seconds * 2**self.recipe.noisy_nd_filter, number),
            self._answer("burst" if self.recipe.burst else "noisy", iso, changes.shift) | answer,
            {"latent": latent} | masks,
        )

    def _noise(self, iso: int) -> Array:
        beta, channels = self.model.noise_at(iso), len(self.sensor.colour_filter.channels)
        return beta if len(beta) == channels else np.tile(beta.mean(axis=0), (channels, 1))

    def _read_noise(self, camera: SimulatedCamera, iso: int, number: int) -> Array | None:
        """A frame without light, unless its noise is Gaussian."""
        recipe = self.recipe
        if recipe.read_noise == "gaussian" and self.darks is None:
            return None
        rng = np.random.default_rng([recipe.seed, number, *recipe.name.encode()])
        seed = int(rng.integers(2**63))
        dark = xr.DataArray(np.zeros(camera.shape, "f4"), {"cfa": self.sensor.cfa}, PLANES)
        return with_noise(
            dark, self.model, iso=iso, seed=seed, read_noise=recipe.read_noise, darks=self.darks
        ).values

    def _answer(self, role: str, iso: int, shift: tuple[float, float]) -> dict[str, Any]:
        beta1, beta2 = self._noise(iso).T.tolist()
        pose = {"shift_y": shift[0], "shift_x": shift[1]}
        return {"role": role, "iso": iso, **pose, "beta1": beta1, "beta2": beta2}

    def _tags(self, iso: int, seconds: float, number: int) -> DngTags:
        sensor = self.sensor
        is_rgb = set(sensor.colour_filter.colours) == set("RGB")
        return DngTags(
            cfa=sensor.cfa,
            black=sensor.black_level,
            white=sensor.white_level,
            make="Simulated",  # a real make would switch on LibRaw's special cases
            model=self.model.name,
            iso=iso,
            exposure_time=seconds,
            timestamp=_START + timedelta(seconds=number),
            xyz_to_camera=sensor.xyz_to_camera if is_rgb else None,
            neutral=sensor.neutral if is_rgb else None,
        )


def write_scene(shoot: SceneShoot, out: Path) -> list[dict[str, Any]]:
    """Write `out`/name, which appears whole or not at all. Returns each frame's answer."""
    folder = out / shoot.recipe.name
    check_folder_replaceable(folder)
    if not out.is_dir():
        raise DndxError(f"A worker cannot see {out}. Name a folder that all workers share.")
    with tempfile.TemporaryDirectory(prefix=".simulating-", dir=out) as scratch:
        staged = Path(scratch, "scene")
        staged.mkdir()
        frames = []
        for shot in shoot.shots():
            write_whole(staged / f"{shot.name}.dng", partial(_write_frame, shot))
            if shot.arrays:
                write_whole(staged / f"{shot.name}{_ARRAYS}", partial(_write_arrays, shot))
            answer = {key: _rounded(value) for key, value in shot.answer.items()}
            frames.append({"scene": folder.name, "name": shot.name, **answer})
            del shot  # or it would stay in memory while the next is made
        channels = shoot.sensor.colour_filter.channels
        record = {"recipe": shoot.recipe.model_dump(), "channels": channels, "frames": frames}
        write_text(staged / _ANSWER, json.dumps(record, indent=2))
        if folder.exists():
            shutil.rmtree(folder)
        staged.rename(folder)
    flush(out)
    return frames


def _rounded(value: Any) -> Any:
    """Without the last digits, in which processors differ."""
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    return float(f"{value:.12g}") if isinstance(value, float) else value


def _write_frame(shot: Shot, path: Path) -> None:
    write_dng(path, shot.counts, shot.tags)


def _write_arrays(shot: Shot, path: Path) -> None:
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, **shot.arrays)
