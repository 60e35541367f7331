"""The command that reruns the paper's experiments."""

import math
from typing import TYPE_CHECKING, Any

import click

from dndx.cli.options import cluster_options, json_option, number_option
from dndx.cli.output import exit_on, print_json, print_table, printable
from dndx.cli.simulate import parse_shape
from dndx.cluster.connect import ClusterOptions, connect

if TYPE_CHECKING:
    import xarray as xr

_TABLE2 = {"correlation": ".4f", "autocorrelation": ".4f", "variance": ".3e", "psnr": ".2f"}


@click.command("validate")
@click.argument("out", default="dndx-validation", type=click.Path(file_okay=False))
@click.option(
    "--only",
    multiple=True,
    type=click.Choice(["figure5", "table2", "figure7"]),
    help="Run this experiment. Repeat it for more.  [default: all, or table2 with --store]",
)
@click.option("--store", metavar="STORE", help="Make Table 2 from the pairs of this store.")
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
    callback=lambda context, parameter, value: parse_shape(value),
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
        printers = {"figure5": _print_figure5, "table2": _print_table2, "figure7": _print_figure7}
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


def _print_table2(table: "xr.Dataset") -> None:
    rows = [
        [steps, *("" if math.isnan(v) else format(v, _TABLE2[name]) for name, v in row.items())]
        for steps, row in table.to_dataframe().iterrows()
    ]
    title = f"Table 2: statistics of the residual; pairs: {table.attrs['pairs']}"
    print_table(title, ["steps", *map(str, table)], rows)


def _print_figure7(figure: "xr.Dataset") -> None:
    shown = figure.sel(latent=[0, 0.04, 0.1, 0.5, 0.8, 0.9, 1], method="nearest").to_dataframe()
    rows = [[f"{value:.4f}" for value in row] for row in shown.itertuples()]
    title = (
        f"Figure 7: mean of clipped noise, {figure.attrs['camera']} at ISO {figure.attrs['iso']}"
    )
    print_table(title, ["noise-free", "formula", "drawn"], rows)
