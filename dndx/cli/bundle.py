"""dndx bundle"""

from dataclasses import asdict
from typing import Any

import click

from dndx.cli.options import cluster_options, json_option
from dndx.cli.output import exit_on, print_json, printable
from dndx.cli.scoring import SPACE, running
from dndx.pipeline.cluster import ClusterOptions


@click.command("bundle")
@click.argument("folder", metavar="DND_FOLDER")
@click.argument("out")
@click.option(
    "--denoiser", required=True, metavar="NAME", help="A built-in name or module:function."
)
@click.option(
    "--space",
    type=SPACE,
    default="raw",
    show_default=True,
    help="Where to apply it. raw and vst are for the raw track.",
)
@click.option("--force", is_flag=True, help="Denoise anew what OUT already holds.")
@json_option
@cluster_options
def command(
    folder: str, out: str, denoiser: str, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Run a denoiser over the crops of DND_FOLDER, and write a submission into the folder OUT."""
    from dndx.formats.dnd_info import read_folder
    from dndx.pipeline.bundle import bundle
    from dndx.pipeline.out_folder import local_folder

    read_folder(local_folder(folder))
    with running([denoiser], cluster):
        result = bundle(folder, out, denoiser, **options)
    if as_json:
        print_json(
            asdict(result) | {"folder": str(result.folder), "files": [*map(str, result.files)]}
        )
    else:
        images = f"{len(result.files)} image{'s' * (len(result.files) != 1)}"
        click.echo(f"{printable(result.folder)} holds the crops of {images}.")
    exit_on(result.failures)
