"""The commands that check a store and take frames out of it."""

import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from dndx.cli.options import cluster_options, filter_options, json_option
from dndx.cli.output import exit_on, print_json, printable
from dndx.cluster.connect import ClusterOptions, connect

if TYPE_CHECKING:
    from dndx.pipeline.upkeep.remove import Removed
    from dndx.pipeline.upkeep.verify import Verified

_FAULTS_SHOWN = 5


@click.command("verify")
@click.argument("store")
@cluster_options
@json_option
def verify_command(store: str, cluster: ClusterOptions, as_json: bool) -> None:
    """Read every chunk of STORE, and name what is damaged.

    A damaged result is marked, so that the command printed for it makes it again. The exit status
    is 1 if there is any.
    """
    from dndx.pipeline.upkeep.verify import verify
    from dndx.store.store import Store

    opened = Store.open(store)
    with connect(cluster):
        result = verify(opened)
    if as_json:
        print_json(result)
    else:
        _print_damage(result)
    exit_on(result.failures)
    if result.damaged:
        raise click.exceptions.Exit(1)


def _print_damage(result: "Verified") -> None:
    for damage in result.damaged:
        click.echo(printable(f"{damage.label}, in {damage.path or 'the store'}:"))
        for fault in damage.faults[:_FAULTS_SHOWN]:
            click.echo(printable(f"  {fault}"))
        if len(damage.faults) > _FAULTS_SHOWN:
            click.echo("  and more")
    click.echo(f"Results checked: {result.checked}. Damaged: {len(result.damaged)}.")
    if result.damaged:
        click.echo("To rebuild them, run:")
    for command, note in dict.fromkeys((d.command, d.note) for d in result.damaged):
        click.echo(printable(f"  {command}  # {note}" if note else f"  {command}"))


@click.command("remove")
@click.argument("store")
@filter_options("frames")
@click.option(
    "--denoiser",
    multiple=True,
    metavar="LABEL",
    help="No frames, but this denoiser's scores on them.",
)
@click.option("--dry-run", is_flag=True, help="Show what would go, and remove nothing.")
@click.option("--yes", "-y", is_flag=True, help="At a terminal, do not ask first.")
@json_option
def remove_command(store: str, dry_run: bool, yes: bool, as_json: bool, **given: Any) -> None:
    """Remove frames from STORE, with the pairs, masks and scores that depend on them.

    A frame goes if it matches every filter, and each filter may be repeated. The raw files are not
    touched. Where --method names a variant or a saved truth, only that goes.
    """
    from dndx.pipeline.upkeep.remove import remove

    filters: dict[str, Any] = {name: list(values) for name, values in given.items() if values}
    if not (dry_run or yes) and sys.stdin.isatty():
        _print_results(remove(store, dry_run=True, **filters), "Would remove", err=True)
        click.confirm("Remove these?", abort=True, err=True)
    result = remove(store, dry_run=dry_run, **filters)
    if as_json:
        print_json(result)
    else:
        _print_results(result, "Would remove" if dry_run else "Removed")


def _print_results(result: "Removed", verb: str, *, err: bool = False) -> None:
    for kind, labels in asdict(result).items():
        if labels:
            lines = "".join(f"\n  {label}" for label in labels)
            title = "noise measurements" if kind == "surveys" else kind
            click.echo(printable(f"{verb} {title} ({len(labels)}):{lines}"), err=err)
