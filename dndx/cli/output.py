"""Results go to stdout; failures, warnings and progress to stderr."""

import json
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import TYPE_CHECKING, Any

import click

from dndx.errors import Failure

if TYPE_CHECKING:
    from dndx.pipeline.ground_truth import TruthResult
    from dndx.pipeline.run import RunResult

method_option = click.option(
    "--method",
    type=click.Choice(["matched", "paper"]),
    default="matched",
    show_default=True,
    help="Matched resampling with automatic masks, or the method as the paper gives it.",
)


def printable(text: object) -> str:
    """Text in which no name can steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def print_json(value: Any) -> None:
    from dndx.store.results import to_jsonable

    click.echo(json.dumps(to_jsonable(value), indent=2))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Cells are shown as they are, never read as markup and never cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(printable(name), overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 1000
    console.print(printable(title), style="bold")
    console.print(table)
    console.print()


def exit_on(failures: Sequence[Failure]) -> None:
    """Name each failure and, if there is any, end with status 1. Call it last."""
    for failure in failures:
        click.echo(f"Error: {printable(failure)}", err=True)
    if failures:
        raise click.exceptions.Exit(1)


def print_pairs(pairs: Sequence[dict[str, Any]]) -> None:
    """`pairs` as `dndx.info` lists them."""
    rows = [
        (
            *(pair[name] for name in ("scene", "name", "iso", "method")),
            f"{fmean(pair['alpha1']):.4g}",
            f"{pair['shift_y']:.2f}, {pair['shift_x']:.2f}",
            f"{pair['fractions']['valid']:.0%}",
            "" if pair["truth_psnr"] is None else f"{pair['truth_psnr']:.1f}",
            pair["verdict"],
        )
        for pair in pairs
    ]
    header = "scene", "name", "ISO", "method", "gain", "shift y, x", "valid", "truth dB", "verdict"
    if rows:
        print_table("Pairs", header, rows)
    for pair in pairs:
        for advice in pair["advice"]:
            click.echo(printable(f"{pair['scene']}/{pair['name']}: {advice}"))


def finish(result: "RunResult | TruthResult", *, as_json: bool, **counts: int) -> None:
    """Show the pairs and how many were made, and end with the exit status."""
    from dndx.pipeline.info import describe_pair

    pairs = [describe_pair(pair) for pair in (*result.made, *result.kept)]
    pairs.sort(key=lambda pair: (pair["camera"], pair["scene"], pair["iso"], pair["name"]))
    counts |= {"pairs_made": len(result.made), "pairs_kept": len(result.kept)}
    if as_json:
        failures = [vars(failure) for failure in result.failures]
        print_json({**counts, "pairs": pairs, "failures": failures})
    else:
        print_pairs(pairs)
        told = ", ".join(f"{name.replace('_', ' ')}: {count}" for name, count in counts.items())
        click.echo(f"{told.capitalize()}.")
    exit_on(result.failures)
