"""dndx report"""

from typing import Any

import click

from dndx.cli.options import cluster_options, json_option
from dndx.cli.output import exit_on, print_json, printable
from dndx.pipeline.cluster import ClusterOptions, connect


@click.command("report")
@click.argument("store")
@click.option(
    "-o",
    "--out",
    default="report.html",
    show_default=True,
    type=click.Path(dir_okay=False),
    help="The page to write.",
)
@click.option("--camera", multiple=True, metavar="NAME", help="Only this camera. May be repeated.")
@click.option("--scene", multiple=True, metavar="NAME", help="Only this scene. May be repeated.")
@click.option(
    "--pictures",
    default=50,
    show_default=True,
    type=click.IntRange(0),
    metavar="N",
    help="The most pairs to show in pictures, the worst first.",
)
@json_option
@cluster_options
def command(
    store: str, out: str, pictures: int, as_json: bool, cluster: ClusterOptions, **filters: Any
) -> None:
    """Write one HTML page about STORE: verdicts, noise, pairs and scores.

    The page holds its pictures, and needs no network.
    """
    from dndx.pipeline.report import report
    from dndx.store.store import Store

    opened, given = Store.open(store), {name: list(v) for name, v in filters.items() if v}
    with connect(cluster):
        result = report(opened, out, pictures=pictures, **given)
    if as_json:
        print_json({"path": str(result.path), "failures": [vars(f) for f in result.failures]})
    else:
        click.echo(f"Wrote {printable(result.path)}")
    exit_on(result.failures)
