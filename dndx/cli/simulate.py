"""The commands with known answers: simulated shoots, and the paper's experiments."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dndx.cli.options import (
    cluster_options,
    filter_options,
    json_option,
    limited,
    number_option,
    threads_by_default,
)
from dndx.cli.output import exit_on, print_json, print_table, printable
from dndx.cluster.connect import ClusterOptions, connect

if TYPE_CHECKING:
    import xarray as xr

_TABLE2 = {"correlation": ".4f", "autocorrelation": ".4f", "variance": ".3e", "psnr": ".2f"}


def _shape(value: str) -> tuple[int, int]:
    try:
        height, width = map(int, value.lower().replace("×", "x").split("x"))
    except ValueError:
        raise click.BadParameter(f"{value!r}: give HEIGHTxWIDTH, such as 768x1152.") from None
    return height, width


def _shape_or_full(value: str) -> tuple[int, int] | str:
    return value if value == "full" else _shape(value)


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
    type=_shape_or_full,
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
    with connect(threads_by_default(cluster)):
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


@click.command("validate")
@click.argument("out", default="dndx-validation", type=click.Path(file_okay=False))
@click.option(
    "--only",
    multiple=True,
    type=click.Choice(["figure5", "table2", "figure7"]),
    help="Run this experiment. Repeat it for more.  [default: all, or table2 with --store]",
)
@click.option("--store", metavar="STORE", help="Make Table 2 from the pairs of this store.")
@filter_options(
    "the store's pairs",
    "camera",
    "scene",
    "name",
    "iso",
    "exposure_time",
    "role",
    "split",
    "where",
    "method",
    "verdict",
)
@number_option("trials", "The number of trials for each level of noise.", default=100)
@click.option(
    "--picture",
    "pictures",
    multiple=True,
    type=click.Path(),
    help="Use this picture as a scene. Repeat it for more.  [default: procedural scenes]",
)
@click.option(
    "--shape",
    default="512x768",
    show_default=True,
    type=_shape,
    metavar="HxW",
    help="Sensor pixels in a trial, up to 160 million.",
)
@number_option("blur", "The lens's σ in pixels.", default=0.9)
@number_option("seed", "The same seed gives the same figures.", default=0)
@json_option
@cluster_options
def validate_command(out: str, as_json: bool, cluster: ClusterOptions, **options: Any) -> None:
    """Rerun the experiments of the paper.

    Figure 5, Table 2 and Figure 7 of Plötz and Roth (CVPR 2017) are written as CSV tables and PNG
    plots into the folder OUT, by default dndx-validation.
    """
    with connect(cluster):
        from dndx.pipeline.validate import validate

        validation = validate(out, **options)
    if as_json:
        results = {name: _as_json(result) for name, result in validation.results.items()}
        print_json({"folder": out, **results, "failures": validation.failures})
    elif validation.results:
        printers: dict[str, Any] = {
            "figure5": _print_figure5,
            "table2": _print_table2,
            "table2_pairs": _print_each_table2,
            "figure7": _print_figure7,
        }
        for name, result in validation.results.items():
            printers[name](result)
        click.echo(printable(f"Results are in {out}"))
    exit_on(validation.failures)


def _as_json(result: "xr.Dataset") -> dict[str, Any]:
    names = (*result.coords, *result.data_vars)
    return result.attrs | {str(name): result[name].to_numpy() for name in names}


def _print_figure5(figure: "xr.Dataset") -> None:
    """Every other level, to fit a terminal."""
    shown = figure.isel(beta1=slice(None, None, 2))
    header = ["β1", *(f"{beta:.1e}" for beta in shown["beta1"].to_numpy())]
    for letter, panel in zip("abcd", shown.values(), strict=True):
        style = {"psnr": ".2f", "shift": ".4f"}.get(str(panel.name), ".1e")
        lines = panel.to_pandas().iterrows()
        rows = [[name, *(format(value, style) for value in line)] for name, line in lines]
        title = f"Figure 5{letter}: {panel.attrs['long_name']}; trials: {figure.attrs['trials']}"
        print_table(title, header, rows)


def _print_each_table2(tables: "xr.Dataset") -> None:
    """One pair's table is the mean, which is shown already."""
    for _, table in tables.groupby("pair") if tables.sizes["pair"] > 1 else ():
        scene, name, count = (table[label].item() for label in ("scene", "name", "references"))
        rows = table.squeeze("pair").reset_coords(drop=True)
        _print_table2(rows, f"Table 2 of {scene}/{name}; references in every row: {count}")


def _print_table2(table: "xr.Dataset", title: str = "") -> None:
    rows = [
        [steps, *("" if math.isnan(v) else format(v, _TABLE2[name]) for name, v in row.items())]
        for steps, row in table.to_dataframe().iterrows()
    ]
    title = title or f"Table 2: statistics of the residual; pairs: {table.attrs['pairs']}"
    print_table(title, ["steps", *map(str, table)], rows)


def _print_figure7(figure: "xr.Dataset") -> None:
    shown = figure.sel(latent=[0, 0.04, 0.1, 0.5, 0.8, 0.9, 1], method="nearest").to_dataframe()
    rows = [[f"{value:.4f}" for value in row] for row in shown.itertuples()]
    title = (
        f"Figure 7: mean of clipped noise, {figure.attrs['camera']} at ISO {figure.attrs['iso']}"
    )
    print_table(title, ["noise-free", "formula", "drawn"], rows)
