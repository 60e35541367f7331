"""Camera files and a store's cameras: which file is whose, and writing them for a later shoot."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from dndx.calibration.camera import (
    READ_NOISE_VARIABLES,
    Camera,
    IsoNoise,
    load_camera,
    write_camera,
)
from dndx.calibration.records import NOISE_VARIABLES, CameraNoise
from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.formats.darktable import Profile, noise_profiles
from dndx.writing import plain_name, write_text

CameraSource = str | Path | Camera


class CameraFiles:
    """The files given now, and those that the `stored` calibrations remember."""

    def __init__(
        self,
        sources: CameraSource | Iterable[CameraSource],
        stored: Mapping[str, CameraNoise],
        models: Collection[str],
    ) -> None:
        listed = [sources] if isinstance(sources, str | Path | Camera) else list(sources)
        self._given = [(source, load_camera(source)) for source in listed]
        files = {label: noise.details.camera_file for label, noise in stored.items()}
        self._remembered = {label: Camera.model_validate(f) for label, f in files.items() if f}
        self._models = models
        # A file for one mode of a camera can be placed only once the modes are known.
        for source, camera in self._given:
            if not any(camera.name.startswith(f"{model} (") for model in models):
                _check_used(source, camera, models)

    def find(self, label: str, model: str) -> Camera | None:
        """The file of this very sensor or mode, else that of its `model`; a new one comes first."""
        given = [c for name in (model, label) for _, c in self._given if c.answers_to(name)]
        remembered = self._remembered.get(label)
        of_model = (c for c in self._remembered.values() if c.answers_to(model))
        return given[-1] if given else remembered or next(of_model, None)

    def check_all_used(self, labels: Collection[str]) -> None:
        for source, camera in self._given:
            if not any(map(camera.answers_to, self._models)):
                _check_used(source, camera, labels)


def _check_used(source: CameraSource, camera: Camera, names: Collection[str]) -> None:
    if not any(map(camera.answers_to, names)):
        where = "The camera given" if isinstance(source, Camera) else source
        raise DndxError(
            f"{where} describes {camera.name}, and the store holds {', '.join(sorted(names))}. If "
            "one of these is that camera, add its name under `aliases` in the file."
        )


def export_cameras(
    cameras: Sequence[CameraNoise], captures: Mapping[str, Sequence[Capture]], target: Path
) -> list[Path]:
    """`target` is a JSON file for darktable, a YAML file for a single camera, or else a folder."""
    if target.suffix.lower() == ".json":
        profiles = [p for noise in cameras for p in _profiles(noise, captures[noise.camera])]
        write_text(target, noise_profiles(profiles))
        return [target]
    is_file = target.suffix.lower() in (".yaml", ".yml")
    if is_file and len(cameras) > 1:
        raise DndxError(
            f"{target} can hold one camera, and the store has {len(cameras)}. Export to a folder."
        )
    paths: list[Path] = []
    for noise in cameras:
        stem = plain_name(noise.camera.casefold(), gap="-", length=80).strip("-") or "camera"
        if target / f"{stem}.yaml" in paths:
            stem += f"-{len(paths) + 1}"
        paths.append(target if is_file else target / f"{stem}.yaml")
        write_camera(_describe(noise, captures[noise.camera]), paths[-1])
    return paths


def _profiles(noise: CameraNoise, captures: Sequence[Capture]) -> list[Profile]:
    camera = _describe(noise, captures)
    model, colours = noise.details.model or noise.camera, camera.colour_filter.colours
    return [Profile(model, camera.name, iso, colours, camera.noise_at(iso)) for iso in camera.noise]


def _describe(noise: CameraNoise, captures: Sequence[Capture]) -> Camera:
    # What the model over ISO gave is left out: it would come back as if it were measured.
    entries = {
        iso: IsoNoise.model_validate(
            {name: getattr(noise, name)[row].tolist() for name in NOISE_VARIABLES}
            | {
                name: float(values[row].mean())
                for name, values in noise.variables().items()
                if name in READ_NOISE_VARIABLES and np.isfinite(values[row]).all()
            }
            | {"origin": noise.origin[row]}
        )
        for row, iso in enumerate(noise.isos)
        if not re.search("interpolated|assumed", noise.origin[row])
    }
    if file := noise.details.camera_file:
        entries = Camera.model_validate(file).noise
    if not entries:
        raise DndxError(f"{noise.camera} has no measured noise to export. Add a well-exposed pair.")
    base = min(captures, key=lambda capture: capture.iso)
    rows, columns = base.colour_filter.period
    return Camera(
        name=noise.camera,
        width=base.shape[2] * columns,
        height=base.shape[1] * rows,
        cfa=base.cfa,
        black_level=base.black_level,
        white_level=base.white_level,
        base_iso=base.iso,
        white_balance=base.white_balance,
        colour_matrix=base.colour_matrix,
        noise=entries,
    )
