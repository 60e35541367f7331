"""dndx calibrate"""

from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from dndx.cli.options import cluster_options, json_option
from dndx.cli.output import exit_on, print_json, print_table, printable
from dndx.pipeline.cluster import ClusterOptions, connect

if TYPE_CHECKING:
    from dndx.store.noise import CameraNoise


def calibration_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adds `camera_files`."""
    return click.option(
        "--camera-file",
        "camera_files",
        multiple=True,
        metavar="YAML",
        help="Take a camera's noise from this file, or from the shipped camera of this name.",
    )(function)


@click.command("calibrate")
@click.argument("store")
@calibration_options
@click.option("--measure", is_flag=True, help="Forget the camera files given in earlier runs.")
@click.option(
    "--iso",
    "isos",
    multiple=True,
    type=click.IntRange(1),
    metavar="ISO",
    help="Add a setting that was not shot, from the model over ISO.",
)
@click.option("--export", metavar="PATH", help="Write a camera's YAML file, or a folder of them.")
@json_option
@cluster_options
def command(store: str, as_json: bool, cluster: ClusterOptions, **options: Any) -> None:
    """Measure the noise of each camera, ISO and channel in STORE.

    Variance = beta1 * intensity + beta2. Charts, flat fields and ordinary scenes all serve.
    Foi's estimator is a cross-check on charts; elsewhere it takes texture for noise.
    """
    from dndx.pipeline.calibrate import calibrate
    from dndx.store.store import Store

    opened = Store.open(store)
    with connect(cluster):
        result = calibrate(opened, **options)
    if as_json:
        print_json(asdict(result) | {"exported": [str(path) for path in result.exported]})
    else:
        for camera in result.cameras:
            _print_camera(camera)
        for path in result.exported:
            click.echo(f"Wrote {printable(path)}")
    exit_on(result.failures)


def _print_camera(noise: "CameraNoise") -> None:
    import numpy as np

    rows, darks = [], []
    for i, (iso, found) in enumerate(zip(noise.isos, noise.details["findings"], strict=True)):
        covered, phi = found.get("range"), found.get("phi")
        rows.append(
            [
                iso,
                f"{noise.beta1[i].mean():.3e} ± {2 * noise.beta1_stderr[i].mean():.0e}",
                f"{noise.beta2[i].mean():.3e} ± {2 * noise.beta2_stderr[i].mean():.0e}",
                f"{max(covered[0], 0):.3f} to {covered[1]:.3f}" if covered else "",
                f"{phi:.1%}" if phi is not None else "",
                noise.origin[i],
            ]
        )
        for dark in found["darks"]:
            names = "offset", "temporal_sigma", "fixed_sigma", "row_sigma"
            values = [
                *(np.array(dark[name], float).mean() for name in names),
                dark["shading_range"],
            ]
            counts = (f"{value / (found['count'] or 1):.3g}" for value in values)
            setting = iso, dark["exposure_time"] or "", len(dark["inputs"])
            darks.append([*setting, *counts, dark["hot_pixels"]])
    title = f"{noise.camera}: mean over the channels ± 2 standard errors"
    print_table(title, ["ISO", "beta1", "beta2", "intensities", "Φ to Foi", "from"], rows)
    if darks:
        header = ["ISO", "seconds", "frames", "offset", "temporal", "fixed", "rows", "shading"]
        print_table(f"{noise.camera}: dark frames, in counts", [*header, "hot pixels"], darks)
