"""dndx export"""

from dataclasses import asdict
from typing import Any

import click

from dndx.cli.options import cluster_options, json_option
from dndx.cli.output import exit_on, print_json, printable
from dndx.cli.scoring import crop_options
from dndx.pipeline.cluster import ClusterOptions, connect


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
@json_option
@cluster_options
def command(store: str, out: str, as_json: bool, cluster: ClusterOptions, **options: Any) -> None:
    """Write the pairs in STORE into the folder OUT, for other programs.

    A DND folder lists the crops that `dndx benchmark` takes with the same options.
    """
    from dndx.pipeline.export import export
    from dndx.store.store import Store

    opened = Store.open(store)
    with connect(cluster):
        result = export(opened, out, **options)
    if as_json:
        print_json(
            asdict(result) | {"folder": str(result.folder), "files": [*map(str, result.files)]}
        )
    else:
        truth = "with" if options["truth"] else "without"
        pairs = f"{result.pairs} pair{'s' * (result.pairs != 1)}"
        click.echo(f"Wrote {pairs} to {printable(result.folder)}, {truth} the ground truth.")
    exit_on(result.failures)
