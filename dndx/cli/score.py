"""dndx score"""

from typing import Any

import click

from dndx.cli.options import cluster_options, json_option
from dndx.cli.output import exit_on
from dndx.cli.scoring import print_result, table_options
from dndx.pipeline.cluster import ClusterOptions, connect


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
def command(
    store: str, bundle: str, by_noise: bool, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Check the DND submission in the folder BUNDLE, and score it against the truth in STORE.

    With a DND folder in place of STORE, such as the real one, the bundle is only checked.
    """
    from dndx.pipeline.score import score

    with connect(cluster):
        result = score(store, bundle, **options)
    print_result(result, as_json, by_noise)
    if not (as_json or result.failures or result.computed):
        click.echo("The bundle has no fault.")
    exit_on(result.failures)
