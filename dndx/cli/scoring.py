"""What the commands that run and score denoisers share."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from dndx.cli.output import print_json, print_table, printable
from dndx.pipeline.cluster import ClusterOptions, connect

if TYPE_CHECKING:
    import xarray as xr

    from dndx.pipeline.benchmark import Benchmarked

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

SPACE = click.Choice(["raw", "vst", "srgb"], case_sensitive=False)


def _together(*options: Decorator) -> Decorator:
    def add(function: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            function = option(function)
        return function

    return add


def _filter(name: str, kind: Any = str) -> Decorator:
    return click.option(
        f"--{name}",
        type=kind,
        multiple=True,
        callback=lambda context, parameter, values: list(values) or None,
        help=f"Only pairs of this {name.replace('iso', 'ISO')}; may be repeated.",
    )


crop_options = _together(
    click.option(
        "--crops", type=click.IntRange(1), metavar="N", help="Crops a pair [last, or 20]."
    ),
    click.option(
        "--crop-size", type=click.IntRange(16), metavar="N", help="In sensor pixels [last, or 512]."
    ),
    click.option("--seed", type=click.IntRange(0), metavar="N", help="Of the crops [last, or 0]."),
    _filter("camera"),
    _filter("scene"),
    _filter("iso", int),
)
table_options = _together(
    click.option("--by-noise", is_flag=True, help="Also print PSNR by noise level."),
    click.option(
        "--table", "tables", multiple=True, metavar="FILE", help="Write a .csv, .md or .tex file."
    ),
)


@contextlib.contextmanager
def running(specs: Sequence[str], cluster: ClusterOptions) -> Iterator[None]:
    """A cluster for these denoisers. What they print goes to stderr, clear of the results."""
    from dndx import denoisers

    sys.stdout.flush()
    with contextlib.ExitStack() as stack:
        stdout = os.dup(1)
        stack.callback(os.close, stdout)
        stack.callback(os.dup2, stdout, 1)
        os.dup2(2, 1)  # for workers, which inherit it
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        for spec in specs:
            denoisers.get(spec)
        stack.enter_context(connect(cluster))
        yield


def print_scores(scores: "xr.Dataset", *, by_noise: bool = False) -> None:
    from dndx.evaluation.tables import score_tables

    for table in score_tables(scores, by_noise=by_noise):
        print_table(table.title, table.header, table.rows)
        for note in table.notes:
            click.echo(f"{printable(note)}\n")


def print_result(result: "Benchmarked", as_json: bool, by_noise: bool) -> None:
    from dndx.pipeline.table_files import records

    if not as_json:
        return print_scores(result.scores, by_noise=by_noise)
    print_json(
        {
            "summary": records(result.summary),
            "by_noise_level": records(result.by_noise_level),
            "convention": result.scores.attrs,
            "computed": result.computed,
            "kept": result.kept,
            "failures": [asdict(failure) for failure in result.failures],
        }
    )
