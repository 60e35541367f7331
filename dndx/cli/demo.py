"""`dndx demo`."""

from pathlib import Path

import click

from dndx.cli.options import cluster_options, json_option
from dndx.cli.output import exit_on, print_json
from dndx.cli.pairs import print_pairs
from dndx.pipeline.cluster import ClusterOptions, connect


@click.command()
@click.argument(
    "folder", metavar="[DIR]", default="dndx-demo", type=click.Path(file_okay=False, path_type=Path)
)
@json_option
@cluster_options
def command(folder: Path, as_json: bool, cluster: ClusterOptions) -> None:
    """Simulate a small shoot and take it through everything.

    DIR, by default dndx-demo, gets the DNG files in shoot/ and their store in shoot.zarr.
    """
    with connect(cluster):
        from dndx.pipeline.demo import demo
        from dndx.pipeline.info import info

        made = demo(folder)
    pairs = info(made.store)["pairs"]
    if as_json:
        failures = [vars(failure) for failure in made.failures]
        paths = {"shoot": str(made.shoot), "store": str(made.store)}
        print_json({**paths, "pairs": pairs, "failures": failures})
    else:
        print_pairs(pairs)
    exit_on(made.failures)
