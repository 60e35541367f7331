"""The commands that show a store: the report and the mask editor."""

from typing import Any

import click

from dndx.cli.options import cluster_options, filter_options, json_option, number_option
from dndx.cli.output import exit_on, finish, print_json, printable
from dndx.cluster.connect import ClusterOptions, connect
from dndx.errors import Failure, UsageError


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
@filter_options("frames", "camera", "scene")
@click.option("--method", metavar="NAME", help="Show the truth of this method or variant.")
@number_option("pictures", "The most pairs to show in pictures, the worst first.", default=50)
@json_option
@cluster_options
def report_command(
    store: str, out: str, pictures: int, as_json: bool, cluster: ClusterOptions, **filters: Any
) -> None:
    """Write one HTML page about STORE: verdicts, noise, pairs and scores.

    The page holds its pictures, and needs no network.
    """
    from dndx.pipeline.report import report
    from dndx.store.store import Store

    opened = Store.open(store)
    with connect(cluster):
        result = report(opened, out, pictures=pictures, **filters)
    finish(result, as_json, f"Wrote {result.path}")


@click.command("mask")
@click.argument("store")
@filter_options("pairs", "camera", "scene", "name", "iso", "split", "where")
@click.option(
    "--port",
    default=0,
    type=click.IntRange(0, 65535),
    help="The editor's port.  [default: any free one]",
)
@click.option("--no-browser", is_flag=True, help="Print the editor's address, and open nothing.")
@click.option("--import", "source", metavar="PATH", help="Read masks from a PNG file or a folder.")
@click.option("--export", "out", metavar="PATH", help="Write masks to a PNG file or a folder.")
@json_option
def mask_command(
    store: str,
    port: int,
    no_browser: bool,
    source: str | None,
    out: str | None,
    as_json: bool,
    **filters: Any,
) -> None:
    """Mask what moved between the frames of STORE's pairs, in the browser or as PNG files.

    The next `dndx run` redoes the pairs whose mask changed, and no others.
    """
    from dndx.pipeline.truth.masks import edit_mask, export_masks, import_masks

    if source is not None and out is not None:
        raise UsageError("Give --import or --export, not both.")
    given = {name: values for name, values in filters.items() if values}
    written, changed, failures = [], [], list[Failure]()
    if out is not None:
        written = [str(path) for path in export_masks(store, out, **given)]
    elif source is not None:
        imported = import_masks(store, source, **given)
        changed, failures = imported.changed, imported.failures
    else:
        changed = edit_mask(store, port=port, browser=not no_browser, **given)
    if as_json:
        print_json({"written": written, "changed": changed, "failures": failures})
    else:
        click.echo(printable(_account(store, written, changed)))
    exit_on(failures)


def _account(store: str, written: list[str], changed: list[str]) -> str:
    lines = [f"Wrote {path}" for path in written]
    lines += [f"Saved the mask of {label}" for label in changed]
    if changed:
        lines.append(f"`dndx run` or `dndx ground-truth` on {store} redoes these pairs alone.")
    return "\n".join(lines) or "No mask changed."
