"""`dndx plan`."""

from pathlib import Path
from typing import Any

import click

from dndx.cli.options import json_option
from dndx.cli.output import print_json, print_table
from dndx.errors import DndxError


@click.command()
@click.option("--exposure", required=True, metavar="TIME", help="At base ISO: 1/4 or 0.25.")
@click.option("--base-iso", default="100", show_default=True, metavar="N", help="The camera's.")
@click.option(
    "--iso",
    "isos",
    multiple=True,
    metavar="N,N,...",
    help="Of the noisy frames.  [default: every stop up to 6400]",
)
@click.option("--scene", "scenes", multiple=True, metavar="NAME", help="Repeat it for more.")
@click.option("--references", default=1, show_default=True, help="Frames at base ISO in a scene.")
@click.option(
    "--steps",
    type=click.Choice(["third", "half", "full"]),
    default="third",
    show_default=True,
    help="Of the shutter dial, in stops.",
)
@click.option("--fastest", default="1/8000", show_default=True, metavar="TIME", help="Shutter.")
@click.option("--chart/--no-chart", default=True, help="Add the frames that calibrate the noise.")
@click.option(
    "--script",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write a gphoto2 script that fires the shots (untried on a camera).",
)
@json_option
def command(
    isos: tuple[str, ...],
    scenes: tuple[str, ...],
    script: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """List the shots of a shoot, from a base exposure and a ladder of ISOs.

    Aperture, focus and light stay as they are within a scene; the time falls as the ISO rises.
    """
    from dndx.sources.protocol import plan

    ladder = [iso for listed in isos for iso in listed.split(",")]
    planned = plan(isos=ladder, scenes=scenes or "scene", **options)
    if script:
        _write(script, planned.script())
    shots = [(scene, shot) for scene, listed in planned.scenes.items() for shot in listed]
    if as_json:
        return print_json({"shots": [{"scene": scene, **vars(shot)} for scene, shot in shots]})
    rows = ((scene, s.role, s.iso, s.shutter, f"{s.gain:.2f}") for scene, s in shots)
    print_table(f"{len(shots)} shots", ("Scene", "Frame", "ISO", "Shutter", "Gain"), rows)


def _write(path: Path, script: str) -> None:
    try:
        with path.open("x", encoding="utf-8", errors="surrogateescape", newline="\n") as file:
            file.write(script)
    except FileExistsError:
        raise DndxError(f"{path} exists and was left as it is. Give another name.") from None
    path.chmod(path.stat().st_mode | 0o100)
    click.echo(f"Wrote {path}. It has not been tried on a camera: read its first lines.", err=True)
