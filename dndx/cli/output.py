"""Results go to stdout; failures, warnings and progress to stderr."""

import json
import os
from collections.abc import Iterable, Sequence
from typing import Any

import click

from dndx.errors import Failure


def printable(text: object) -> str:
    """Text in which no name can steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def print_json(value: Any) -> None:
    from dndx.records.fields import to_json

    click.echo(json.dumps(to_json(value), indent=2, default=os.fspath))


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


def finish(result: Any, as_json: bool, text: str) -> None:
    """Print a result as JSON or as `text`, and end as its `failures` demand."""
    if as_json:
        print_json(result)
    elif text:
        click.echo(printable(text))
    exit_on(result.failures)
