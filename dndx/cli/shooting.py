"""The commands that plan a shoot, and drive a camera through it."""

from typing import Any

import click

from dndx.cli.options import Decorator, json_option, limited, together
from dndx.cli.output import exit_on, print_json, print_table


def _plan_options(*, references: int, chart: bool) -> Decorator:
    return together(
        click.option(
            "--exposure",
            required=True,
            metavar="TIME",
            help="The exposure time at base ISO: 1/4 or 0.25.",
        ),
        click.option(
            "--base-iso",
            default="100",
            show_default=True,
            metavar="N",
            help="The camera's base ISO.",
        ),
        click.option(
            "--iso",
            "isos",
            multiple=True,
            metavar="N,N,...",
            callback=lambda context, option, lists: [n for each in lists for n in each.split(",")],
            help="The noisy frames' ISOs.  [default: every stop up to 6400]",
        ),
        click.option(
            "--scene",
            "scenes",
            multiple=True,
            metavar="NAME",
            callback=lambda context, option, names: names or "scene",
            help="A scene's name. May be repeated.",
        ),
        click.option(
            "--references",
            type=limited("references"),
            default=references,
            show_default=True,
            help="Frames at base ISO in a scene.",
        ),
        click.option(
            "--steps",
            type=click.Choice(["third", "half", "full"]),
            default="third",
            show_default=True,
            help="The steps of the shutter dial, in stops.",
        ),
        click.option(
            "--fastest",
            default="1/8000",
            show_default=True,
            metavar="TIME",
            help="The shortest exposure time.",
        ),
        click.option(
            "--chart/--no-chart",
            default=chart,
            show_default=True,
            help="Add the frames that calibrate the noise.",
        ),
    )


@click.command("plan")
@_plan_options(references=1, chart=True)
@json_option
def plan_command(as_json: bool, **options: Any) -> None:
    """List the shots of a shoot, from a base exposure and a ladder of ISOs.

    Aperture, focus and light stay as they are within a scene; the time falls as the ISO rises.
    """
    from dndx.shooting.shot_list import plan

    shots = [(scene, shot) for scene, listed in plan(**options).scenes.items() for shot in listed]
    if as_json:
        return print_json({"shots": [{"scene": scene, **vars(shot)} for scene, shot in shots]})
    rows = ((scene, s.role, s.iso, s.shutter, f"{s.gain:.2f}") for scene, s in shots)
    print_table(f"{len(shots)} shots", ("Scene", "Frame", "ISO", "Shutter", "Gain"), rows)


@click.command("shoot")
@click.argument("folder")
@_plan_options(references=4, chart=False)
@click.option("--port", metavar="PORT", help="As gphoto2 spells it: usb:001,005 or ptpip:HOST.")
@click.option("--model", metavar="NAME", help="As gphoto2 spells it. Mostly it is found.")
@json_option
def shoot_command(folder: str, as_json: bool, **options: Any) -> None:
    """Drive a camera through a shoot, and judge each scene while the tripod stands.

    FOLDER gets a sub-folder for each scene, ready for `dndx run`. The same command goes on after an
    interruption. It needs the extra `camera`, and no physical camera has been tried.
    """
    from dndx.pipeline.shoot import shoot

    result = shoot(folder, **options)
    if as_json:
        print_json(result)
    else:
        rows = ((p["scene"], p["iso"], p["verdict"], " ".join(p["advice"])) for p in result.pairs)
        title = f"{len(result.files)} frames taken, into {result.folder}"
        print_table(title, ("Scene", "ISO", "Verdict", "Advice"), rows)
    exit_on(result.failures)
