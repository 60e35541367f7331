"""The commands that check a store and take frames out of it."""

import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from dndx.cli.options import cluster_options, json_option, limited
from dndx.cli.output import exit_on, print_json, printable
from dndx.cluster.connect import ClusterOptions, connect

if TYPE_CHECKING:
    from dndx.pipeline.upkeep.remove import Removed
    from dndx.pipeline.upkeep.verify import Verified

_FAULTS_SHOWN = 5
_FILTERS = {
    "camera": (str, "NAME", "The frames of this camera."),
    "scene": (str, "NAME", "The frames of this scene."),
    "iso": (limited("iso"), "ISO", "The frames of this ISO."),
    "name": (str, "NAME", "The frames of this name."),
    "exposure_time": (str, "TIME", "The frames of this exposure time: 1/250 or 0.004."),
    "role": (str, "ROLE", "The frames of this role, such as dark."),
    "shape": (str, "SHAPE", "The frames whose planes have this shape: 4x600x800."),
    "method": (str, "NAME", "The noisy frames of the pairs that this method made."),
    "verdict": (str, "VERDICT", "The noisy frames of the pairs with this verdict: poor."),
    "denoiser": (str, "LABEL", "No frames, but only this denoiser's scores on them."),
}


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
        print_json(asdict(result))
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
        click.echo(printable(f"  {command}" + f"  # {note}" * bool(note)))


def _filter_options(function: Any) -> Any:
    for name, (kind, metavar, text) in reversed(_FILTERS.items()):
        flag = f"--{name.replace('_', '-')}"
        click.option(flag, type=kind, multiple=True, metavar=metavar, help=text)(function)
    return function


@click.command("remove")
@click.argument("store")
@_filter_options
@click.option("--dry-run", is_flag=True, help="Show what would go, and remove nothing.")
@click.option("--yes", "-y", is_flag=True, help="At a terminal, do not ask first.")
@json_option
def remove_command(store: str, dry_run: bool, yes: bool, as_json: bool, **given: Any) -> None:
    """Remove frames from STORE, with the pairs, masks and scores that depend on them.

    A frame goes if it matches every filter, and each filter may be repeated. The raw files are not
    touched.
    """
    from dndx.pipeline.upkeep.remove import remove

    given["exposure_time"] = [_seconds(text) for text in given["exposure_time"]]
    filters: dict[str, Any] = {name: list(values) for name, values in given.items() if values}
    if not (dry_run or yes) and sys.stdin.isatty():
        _print_results(remove(store, dry_run=True, **filters), "Would remove", err=True)
        click.confirm("Remove these?", abort=True, err=True)
    result = remove(store, dry_run=dry_run, **filters)
    if as_json:
        print_json(asdict(result))
    else:
        _print_results(result, "Would remove" if dry_run else "Removed")


def _seconds(text: str) -> float:
    above, _, below = text.partition("/")
    try:
        return float(above) / float(below or 1)
    except (ValueError, ZeroDivisionError):
        raise click.BadParameter(
            f"{text!r}: give seconds, as 1/250 or 0.004.", param_hint="--exposure-time"
        ) from None


def _print_results(result: "Removed", verb: str, *, err: bool = False) -> None:
    for kind, labels in asdict(result).items():
        if labels:
            lines = "".join(f"\n  {label}" for label in labels)
            title = "noise measurements" if kind == "surveys" else kind
            click.echo(printable(f"{verb} {title} ({len(labels)}):{lines}"), err=err)
