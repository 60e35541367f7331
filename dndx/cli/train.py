"""The command that trains the built-in denoisers."""

import contextlib
from collections.abc import Callable
from typing import Any

import click

from dndx.cli.options import json_option, number_option
from dndx.cli.output import print_json, printable
from dndx.cluster.progress import progress


@click.command("train")
@click.argument("name")
@click.argument("images")
@click.option("-o", "--output", metavar="FILE", help="The file to write.  [default: NAME.npz]")
@number_option("seed", "Fixes the start, crops and noise.", default=0)
@number_option(
    "effort", "The number of updates, as a multiple of what the shipped weights had.", default=1.0
)
@number_option("hold_out", "Leave out the last N pictures, for validation.", default=0)
@json_option
def train_command(name: str, images: str, as_json: bool, **options: Any) -> None:
    """Train the denoiser NAME (epll, foe, mlp or tnrd) on the clean pictures in the folder IMAGES.

    All four come with weights; this makes your own. An interrupted run goes on where it stopped.
    """
    from dndx.training.train import train

    with contextlib.ExitStack() as shown:
        advance: Callable[[], None] | None = None

        def on_update(done: int, total: int) -> None:
            nonlocal advance
            advance = advance or shown.enter_context(progress(name, total - done + 1))
            advance()

        weights = train(name, images, on_update=on_update, **options)
    if as_json:
        print_json({"weights": str(weights)})
    else:
        click.echo(f"Wrote {printable(weights)}")
