"""The commands that publish a data set and its leaderboard."""

from typing import Any

import click

from dndx.cli.options import cluster_options, filter_options, json_option
from dndx.cli.output import print_json, printable
from dndx.cli.scoring import crop_options
from dndx.cluster.connect import ClusterOptions, connect
from dndx.errors import counted


@click.command("publish")
@click.argument("store")
@click.argument("out")
@click.option(
    "--card",
    required=True,
    metavar="FILE",
    help="A YAML file with the title, authors, license and version.",
)
@crop_options
@filter_options("pairs")
@cluster_options
@json_option
def publish_command(
    store: str, out: str, cluster: ClusterOptions, as_json: bool, **options: Any
) -> None:
    """Write STORE as a data set for any static web host, into the folder or URL OUT.

    The split "test" is published without its ground truth, and poor pairs are left out.
    """
    from dndx.pipeline.publish.publish import publish

    with connect(cluster):
        result = publish(store, out, **options)
    if as_json:
        return print_json(result)
    pairs = f"{counted(result.pairs, 'pair')} with truth and {result.test_pairs} without"
    click.echo(printable(f"Version {result.version} is at {result.url}: {pairs}."))


@click.command("leaderboard")
@click.argument("store")
@click.option(
    "-o",
    "--out",
    default="board.html",
    show_default=True,
    type=click.Path(dir_okay=False),
    help="The page to write.",
)
@click.option("--title", default="Leaderboard", show_default=True, help="The page's heading.")
@json_option
def leaderboard_command(store: str, out: str, title: str, as_json: bool) -> None:
    """Rank the scores in STORE on one static page, which shows no ground truth."""
    from dndx.pipeline.publish.leaderboard import leaderboard

    result = leaderboard(store, out, title=title)
    if as_json:
        return print_json(result)
    click.echo(printable(f"Wrote {result.path}"))
