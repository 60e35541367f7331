"""dndx info"""

import logging
from statistics import fmean
from typing import Any

import click

from dndx.cli.options import json_option
from dndx.cli.output import print_json, print_table
from dndx.cli.pairs import print_pairs

logger = logging.getLogger(__name__)


@click.command("info")
@click.argument("store")
@json_option
def command(store: str, as_json: bool) -> None:
    """Show the captures, noise, pairs and verdicts of STORE."""
    from dndx.pipeline.info import info

    held = info(store)
    for warning in held["warnings"]:
        logger.warning("%s", warning)
    if as_json:
        return print_json(held)
    header = "camera", "scene", "name", "ISO", "time", "filter", "height × width"
    print_table("Captures", header, map(_capture_row, held["captures"]))
    if held["noise"]:
        header_of_noise = "camera", "ISO", "beta1", "beta2", "from"
        print_table(
            "Noise: mean over the channels", header_of_noise, map(_noise_row, held["noise"])
        )
    print_pairs(held["pairs"])


def _capture_row(capture: dict[str, Any]) -> tuple[object, ...]:
    from dndx.kernels.cfa import ColourFilter
    from dndx.sources.shutter import marking

    down, across = ColourFilter.parse(capture["cfa"]).period
    return (
        *(capture[name] for name in ("camera", "scene", "name", "iso")),
        marking(capture["exposure_time"]) if capture["exposure_time"] else "",
        capture["cfa"] if down * across <= 4 else f"{down}×{across}",
        f"{capture['shape'][1] * down} × {capture['shape'][2] * across}",
    )


def _noise_row(noise: dict[str, Any]) -> tuple[object, ...]:
    betas = (f"{fmean(noise[name]):.3e}" for name in ("beta1", "beta2"))
    return noise["camera"], noise["iso"], *betas, noise["origin"]
