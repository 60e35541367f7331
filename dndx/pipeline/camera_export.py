"""A store's calibrations as camera files."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from dndx.calibration.camera_file import Camera, IsoNoise, write_camera
from dndx.capture import Capture
from dndx.errors import DndxError
from dndx.store.noise import NOISE_VARIABLES, CameraNoise


def export_cameras(
    cameras: Sequence[CameraNoise], captures: Mapping[str, Sequence[Capture]], target: Path
) -> list[Path]:
    """`target` is a YAML file for a single camera, or else a folder."""
    is_file = target.suffix.lower() in (".yaml", ".yml")
    if is_file and len(cameras) > 1:
        raise DndxError(
            f"{target} can hold one camera, and the store has {len(cameras)}. Export to a folder."
        )
    paths: list[Path] = []
    for noise in cameras:
        stem = re.sub(r"\W+", "-", noise.camera.casefold()).strip("-")[:80] or "camera"
        stem += f"-{len(paths) + 1}" * (target / f"{stem}.yaml" in paths)
        paths.append(target if is_file else target / f"{stem}.yaml")
        write_camera(_describe(noise, captures[noise.camera]), paths[-1])
    return paths


def _describe(noise: CameraNoise, captures: Sequence[Capture]) -> Camera:
    # What the model over ISO gave is left out: it would come back as if it were measured.
    entries = {
        iso: IsoNoise.model_validate(
            {name: getattr(noise, name)[row].tolist() for name in NOISE_VARIABLES}
            | {"origin": noise.origin[row]}
        )
        for row, iso in enumerate(noise.isos)
        if not noise.origin[row].startswith(("interpolated", "assumed"))
    }
    if file := noise.details["camera_file"]:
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
