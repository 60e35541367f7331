"""The commands that export pairs, and that write and score DND submissions."""

from typing import Any

import click

from dndx.cli.options import cluster_options, filter_options, json_option
from dndx.cli.output import exit_on, print_json, printable
from dndx.cli.scoring import (
    DENOISER_HELP,
    SPACE,
    crop_options,
    device_option,
    print_result,
    running,
    table_options,
    version_option,
)
from dndx.cluster.connect import ClusterOptions, connect
from dndx.errors import counted


@click.command("export")
@click.argument("store")
@click.argument("out")
@click.option(
    "--format",
    type=click.Choice(["dnd", "dng", "npy"], case_sensitive=False),
    default="dnd",
    show_default=True,
    help="A DND folder, DNG files or NumPy arrays.",
)
@click.option(
    "--truth/--no-truth",
    default=True,
    show_default=True,
    help="Leave the ground truth out to host a benchmark.",
)
@crop_options
@filter_options("pairs")
@json_option
@cluster_options
def export_command(
    store: str, out: str, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Write the pairs in STORE into the folder OUT, for other programs.

    A DND folder lists the crops that `dndx benchmark` takes with the same options.
    """
    from dndx.pipeline.scoring.export import export
    from dndx.store.store import Store

    opened = Store.open(store)
    with connect(cluster):
        result = export(opened, out, **options)
    if as_json:
        print_json(result)
    else:
        truth = "with" if options["truth"] else "without"
        pairs = counted(result.pairs, "pair")
        click.echo(f"Wrote {pairs} to {printable(result.folder)}, {truth} the ground truth.")
    exit_on(result.failures)


@click.command("bundle")
@click.argument("folder", metavar="DND_FOLDER")
@click.argument("out")
@click.option("--denoiser", required=True, metavar="NAME", help=f"{DENOISER_HELP}.")
@click.option(
    "--space",
    type=SPACE,
    default="raw",
    show_default=True,
    help="Where to apply it. raw and vst are for the raw track.",
)
@device_option
@version_option
@click.option("--force", is_flag=True, help="Denoise anew what OUT already holds.")
@json_option
@cluster_options
def bundle_command(
    folder: str, out: str, denoiser: str, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Run a denoiser over the crops of DND_FOLDER, and write a submission into the folder OUT."""
    from dndx.formats.dnd import read_folder
    from dndx.pipeline.output_folder import local_folder
    from dndx.pipeline.scoring.bundle import bundle

    read_folder(local_folder(folder))
    with running([denoiser], cluster):
        result = bundle(folder, out, denoiser, **options)
    if as_json:
        print_json(result)
    else:
        images = counted(len(result.files), "image")
        click.echo(f"{printable(result.folder)} holds the crops of {images}.")
    exit_on(result.failures)


@click.command("score")
@click.argument("store")
@click.argument("bundle")
@click.option(
    "--folder",
    metavar="DND_FOLDER",
    help="The export that the bundle was made from [the store's latest].",
)
@click.option("--name", metavar="LABEL", help="Keep the scores in the store, under this label.")
@table_options
@json_option
@cluster_options
def score_command(
    store: str, bundle: str, by_noise: bool, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Check the DND submission in the folder BUNDLE, and score it against the truth in STORE.

    With a DND folder in place of STORE, such as the real one, the bundle is only checked.
    """
    from dndx.pipeline.scoring.score import score

    with connect(cluster):
        result = score(store, bundle, **options)
    print_result(result, as_json, by_noise)
    if not (as_json or result.failures or result.computed):
        click.echo("The bundle has no fault.")
    exit_on(result.failures)
