"""How the commands show pairs."""

from collections.abc import Sequence
from statistics import fmean
from typing import TYPE_CHECKING, Any

import click

from dndx.cli.output import exit_on, print_json, print_table, printable

if TYPE_CHECKING:
    from dndx.pipeline.run import RunResult
    from dndx.pipeline.truth import TruthResult

method_option = click.option(
    "--method",
    type=click.Choice(["matched", "paper"]),
    default="matched",
    show_default=True,
    help="Matched resampling with automatic masks, or the method as the paper gives it.",
)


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
