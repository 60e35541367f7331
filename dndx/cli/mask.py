"""dndx mask"""

from typing import Any

import click

from dndx.cli.options import json_option
from dndx.cli.output import exit_on, print_json, printable
from dndx.errors import Failure, UsageError


@click.command("mask")
@click.argument("store")
@click.option("--camera", multiple=True, metavar="NAME", help="Only this camera's pairs.")
@click.option("--scene", multiple=True, metavar="NAME", help="Only this scene's pairs.")
@click.option("--iso", multiple=True, type=int, metavar="ISO", help="Only the pairs of this ISO.")
@click.option("--name", multiple=True, metavar="NAME", help="Only the noisy frame of this name.")
@click.option("--port", default=0, type=click.IntRange(0, 65535), help="By default any free one.")
@click.option("--no-browser", is_flag=True, help="Print the editor's address, and open nothing.")
@click.option("--import", "source", metavar="PATH", help="Read masks from a PNG file or a folder.")
@click.option("--export", "out", metavar="PATH", help="Write masks to a PNG file or a folder.")
@json_option
def command(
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
    from dndx.pipeline.mask_files import export_masks, import_masks

    if source is not None and out is not None:
        raise UsageError("Give --import or --export, not both.")
    given = {name: list(values) for name, values in filters.items() if values}
    written, changed, failures = [], [], list[Failure]()
    if out is not None:
        written = [str(path) for path in export_masks(store, out, **given)]
    elif source is not None:
        imported = import_masks(store, source, **given)
        changed, failures = imported.changed, imported.failures
    else:
        from dndx.pipeline.mask import edit_mask

        changed = edit_mask(store, port=port, browser=not no_browser, **given)
    if as_json:
        print_json({"written": written, "changed": changed, "failures": [*map(vars, failures)]})
    else:
        click.echo(printable(_account(store, written, changed)))
    exit_on(failures)


def _account(store: str, written: list[str], changed: list[str]) -> str:
    lines = [f"Wrote {path}" for path in written]
    lines += [f"Saved the mask of {label}" for label in changed]
    if changed:
        lines.append(f"`dndx run` or `dndx ground-truth` on {store} redoes these pairs alone.")
    return "\n".join(lines) or "No mask changed."
