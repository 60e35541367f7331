"""The command that denoises whole frames."""

from dataclasses import replace
from typing import Any

import click

from dndx.cli.options import cluster_options, filter_options, json_option, limited, number_option
from dndx.cli.output import exit_on, print_json, printable
from dndx.cli.scoring import DENOISER_HELP, device_option, running
from dndx.cluster.connect import ClusterOptions


def _noise(context: click.Context, parameter: click.Parameter, value: str | None) -> Any:
    try:
        return value and tuple(map(float, value.split(",")))
    except ValueError:
        return value


@click.command("denoise")
@click.argument("source")
@click.argument("out")
@click.option("--denoiser", required=True, metavar="NAME", help=f"{DENOISER_HELP}.")
@click.option(
    "--format",
    type=click.Choice(["dng", "npy"], case_sensitive=False),
    help="The files' format, if OUT is a folder.  [default: dng]",
)
@click.option(
    "--noise",
    callback=_noise,
    metavar="B1,B2|CAMERA|STORE",
    help="Two numbers, a camera's file or name, or a store [SOURCE's calibration, or estimated].",
)
@click.option(
    "--space",
    type=click.Choice(["raw", "vst"], case_sensitive=False),
    help="Where to apply it.  [default: vst for a built-in method, else raw]",
)
@click.option(
    "--amplify",
    type=limited("amplify"),
    default=1.0,
    metavar="RATIO",
    help="Multiply the frames by this first.",
)
@device_option
@number_option(
    "margin", "Plane pixels of context around a tile [16 for a built-in method, else 64]."
)
@filter_options("a store's frames", "camera", "scene", "name", "iso", "role")
@click.option("--force", is_flag=True, help="Replace files that exist.")
@json_option
@cluster_options
def denoise_command(
    source: str, out: str, denoiser: str, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Denoise whole frames, and write them as DNG files or NumPy arrays.

    SOURCE is a raw file, a folder, a catalog, or a store, whose noisy frames are taken. OUT is a
    folder, or for one frame a .dng or .npy file. Built-in methods and model files run on threads,
    unless an option asks for a cluster.
    """
    from dndx.pipeline.denoise_files import denoise_files

    # A worker process takes four times a thread's memory, and only Python code would gain by it.
    if cluster == ClusterOptions() and ":" not in denoiser:
        cluster = replace(cluster, workers=0)
    with running([denoiser], cluster):
        result = denoise_files(source, out, denoiser, **options)
    if as_json:
        print_json(result)
    else:
        for path in result.files:
            click.echo(printable(path))
    exit_on(result.failures)
