"""The command that simulates shoots."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from dndx.cli.options import cluster_options, json_option, limited, number_option
from dndx.cli.output import exit_on, print_json, print_table
from dndx.cluster.connect import ClusterOptions, connect


def parse_shape(value: str) -> tuple[int, int]:
    try:
        height, width = map(int, value.lower().replace("×", "x").split("x"))
    except ValueError:
        raise click.BadParameter(f"{value!r}: give HEIGHTxWIDTH, such as 768x1152.") from None
    return height, width


def _shape(context: click.Context, parameter: click.Parameter, value: str | None) -> Any:
    return value if value is None or value == "full" else parse_shape(value)


def _level_or_name(scene: str) -> float | str:
    try:
        return float(scene)
    except ValueError:
        return scene


@click.command("simulate")
@click.argument("out", type=click.Path(file_okay=False))
@click.option(
    "--scene",
    "scenes",
    multiple=True,
    help="photograph, grass, tiles, chart, flat, dark, a flat field's level, a picture or a raw "
    "file. Repeat it for more scenes.  [default: two photographs]",
)
@click.option("--count", type=limited("scenes"), help="Shoot each scene this many times.")
@click.option("--recipe", type=click.Path(path_type=Path), help="A YAML file that lists scenes.")
@click.option("--camera", help="A shipped camera or a camera file.  [default: sony-a7r]")
@click.option(
    "--iso",
    "isos",
    type=limited("iso"),
    multiple=True,
    help="The ISO of a noisy frame. May be repeated.  [default: 800 and 6400]",
)
@number_option("references", "Frames at base ISO in each scene.  [default: 1]")
@number_option("burst", "Shoot this many equal frames at each ISO, and no others.")
@click.option(
    "--shape",
    callback=_shape,
    metavar="HxW",
    help="Sensor pixels, up to 160 million, or full.  [default: 768x1152]",
)
@click.option("--cfa", help="Another colour filter than the camera's: GRBG, mono, xtrans, ...")
@number_option("blur", "The lens's σ in pixels.  [default: 0.9]")
@number_option("binning", "Scene pixels across a sensor pixel: 4 or 6 for a sharp lens.")
@click.option(
    "--read-noise",
    type=click.Choice(["gaussian", "calibrated"]),
    help="calibrated takes the rows, columns and tails of the camera file.  [default: gaussian]",
)
@click.option("--darks", metavar="STORE", help="Draw the read noise from this store's dark frames.")
@click.option("--clip-at-black", is_flag=True, default=None, help="Keep no values below black.")
@number_option("gain", "Error of the exposure, as a factor.  [default: drawn]")
@number_option("offset", "Error of the black level.  [default: drawn]")
@click.option(
    "--shift",
    type=(limited("shift"),) * 2,
    metavar="Y X",
    help="The camera's shift in pixels, up to 1000.  [default: drawn]",
)
@number_option("drift", "Size of a smooth added pattern.  [default: 0.001]")
@number_option("rotation", "The camera's turn in degrees, anticlockwise.")
@number_option("exposure_ratio", "How many times darker the noisy frames are.")
@number_option("lighting", "Uneven change of the light; 0.02 is 2%.")
@number_option("hot_pixels", "The share of hot pixels in the reference; 0.0005 is 0.05%.")
@click.option("--moved-object", is_flag=True, default=None, help="Something moves between frames.")
@number_option("seed", "The same seed gives the same files.  [default: 0]")
@json_option
@cluster_options
def simulate_command(
    out: str,
    scenes: tuple[str, ...],
    count: int | None,
    as_json: bool,
    cluster: ClusterOptions,
    **options: Any,
) -> None:
    """Write a shoot with a known answer, as DNG files.

    Each scene is a sub-folder of OUT, with its true gain, shift and noise in answer.json and its
    latent images in .answer.npz files. Runs on threads unless a cluster option is given.
    """
    from dndx.pipeline.simulate import simulate

    kinds = [_level_or_name(scene) for scene in scenes]
    if count:
        kinds = (kinds or ["photograph"]) * count
    stated = {name: value for name, value in options.items() if value not in (None, ())}
    with connect(replace(cluster, workers=0) if cluster == ClusterOptions() else cluster):
        shoot = simulate(out, kinds or None, **stated)
    if as_json:
        print_json({"folder": out, "frames": shoot.frames, "failures": shoot.failures})
    elif shoot.frames:
        header = ("Scene", "Noisy frame", "ISO", "Gain", "Offset", "Shift y", "Shift x")
        rows = [_row(frame) for frame in shoot.frames if frame["role"] != "reference"]
        print_table(f"Wrote {len(shoot.frames)} DNG files into {out}", header, rows)
    exit_on(shoot.failures)


def _row(frame: dict[str, Any]) -> list[str]:
    formats = {"scene": "", "name": "", "iso": "", "alpha1": ".4g", "alpha2": "+.5f"}
    formats |= {"shift_y": "+.3f", "shift_x": "+.3f"}
    return [format(frame[key], style) for key, style in formats.items()]
