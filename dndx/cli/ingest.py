"""The command that reads a shoot in, and the options that describe a source."""

import functools
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from dndx.cli.options import cluster_options, json_option, together
from dndx.cli.output import exit_on, print_json, print_table
from dndx.cluster.connect import ClusterOptions, connect

if TYPE_CHECKING:
    from dndx.capture import Capture
    from dndx.pipeline.ingest.preview import Preview

logger = logging.getLogger(__name__)

_SOURCE_OPTIONS = {
    "scene": ("NAME", "Put every frame in this scene."),
    "camera": ("NAME", "The camera's name."),
    "iso": ("N", "The ISO of every frame."),
    "exposure_time": ("TIME", "The exposure time in seconds: 1/250 or 0.004."),
    "f_number": ("N", "The aperture: 5.6."),
    "role": ("ROLE", "auto, reference, noisy, burst, calibration, dark or truth."),
    "split": ("NAME", "The split of every frame: train, val or test."),
    "cfa": ("LAYOUT", "The colour filter: RGGB, BGGR, GRBG, GBRG, xtrans, quad, mono."),
    "black_level": ("COUNTS", "One level, or one a channel: 512,510,510,514."),
    "white_level": ("COUNTS", "The count that is intensity 1."),
    "clip_level": ("COUNTS", "Where the sensor saturates; measured unless given."),
    "width": ("N", "The width of headerless frames."),
    "height": ("N", "The height of headerless frames."),
    "dtype": ("TYPE", "Headerless pixels: uint8, uint16, uint16be, float32, raw10, raw12."),
    "offset": ("BYTES", "The bytes to skip at the start of a headerless file."),
    "stride": ("BYTES", "The length of a headerless frame's rows, with their padding."),
    "variable": ("NAME", "The array in a MAT or FITS file that holds several."),
    "stack_index": ("N", "Take only this frame of each stack, counted from 0."),
    "third_axis": ("KIND", "What a 3-D array holds: frames, or colour planes such as RGBG."),
    "encoding": ("NAME", "The catalog's encoding, if it is not UTF-8: cp1251."),
}
source_options = together(
    *(
        click.option(f"--{name.replace('_', '-')}", metavar=metavar, help=text)
        for name, (metavar, text) in _SOURCE_OPTIONS.items()
    )
)


def ingest_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the source options and `forget`, and passes those that are given as `overrides`."""

    @functools.wraps(function)
    def with_overrides(**arguments: Any) -> Any:
        given = {name: arguments.pop(name) for name in (*_SOURCE_OPTIONS, "forget")}
        overrides = {name: value for name, value in given.items() if value is not None}
        return function(overrides=overrides, **arguments)

    text = "Drop a source option that the store remembers, such as role. May be repeated."
    forget = click.option("--forget", multiple=True, metavar="OPTION", help=text)
    return forget(source_options(with_overrides))


@click.command("ingest")
@click.argument("source")
@click.argument("store", required=False)
@click.option("--dry-run", is_flag=True, help="Show the scenes and pairs, and store nothing.")
@click.option(
    "--write-catalog",
    "catalog",
    type=click.Path(dir_okay=False),
    help="Save a dry run as a .csv or .yaml catalog, to edit and ingest.",
)
@click.option("--prune", is_flag=True, help="Remove captures that SOURCE no longer lists.")
@ingest_options
@cluster_options
@json_option
def ingest_command(
    source: str,
    store: str | None,
    dry_run: bool,
    catalog: str | None,
    prune: bool,
    overrides: dict[str, Any],
    cluster: ClusterOptions,
    as_json: bool,
) -> None:
    """Decode raw files into a store.

    SOURCE is a folder (a sub-folder is a scene, and loose files are grouped), a CSV or YAML
    catalog, or DND, SIDD, SID, ELD or RawNIND as downloaded. A second run reads only what is new
    or changed, and keeps the source options of the first unless you state others.
    """
    from dndx.pipeline.ingest.ingest import ingest
    from dndx.pipeline.ingest.preview import preview
    from dndx.sources.pairing import pair_up
    from dndx.store.captures import read_captures
    from dndx.store.store import Store

    if catalog and not dry_run:
        raise click.UsageError("--write-catalog goes with --dry-run.")
    if dry_run:
        with connect(cluster):
            seen = preview(source, store=store, **overrides)
        _show_preview(seen, as_json=as_json)
        if catalog:
            seen.write_catalog(catalog)
        return exit_on(seen.failures)
    if store is None:
        raise click.UsageError("Name the STORE to write, or give --dry-run.")
    with connect(cluster):
        result = ingest(source, store, prune=prune, **overrides)
    pairing = pair_up(read_captures(Store.open(store)))
    for warning in pairing.warnings:
        logger.warning("%s", warning)
    lists = {"added": result.added, "kept": result.kept, "removed": result.removed}
    if as_json:
        frames = {name: [_summary(c) for c in captures] for name, captures in lists.items()}
        print_json(frames | {"failures": [vars(failure) for failure in result.failures]})
    else:
        counts = ", ".join(
            f"{len(c)} {name}" for name, c in lists.items() if c or name != "removed"
        )
        click.echo(f"Captures: {counts}. Pairs in the store: {len(pairing.pairs)}.")
    exit_on(result.failures)


def _summary(capture: "Capture") -> dict[str, Any]:
    names = ("scene", "name", "camera", "iso", "exposure_time", "f_number", "cfa", "role", "source")
    return {name: getattr(capture, name) for name in names}


def _show_preview(seen: "Preview", *, as_json: bool) -> None:
    pairing = seen.pairing
    for warning in pairing.warnings:
        logger.warning("%s", warning)
    if as_json:
        pairs = [
            {"scene": p.noisy.scene, "noisy": p.noisy.name, "nominal_gain": p.nominal_gain}
            | {"references": [c.name for c in p.references]}
            for p in pairing.pairs
        ]
        captures = [_summary(capture) for capture in seen.captures]
        failures = [vars(failure) for failure in seen.failures]
        return print_json({"captures": captures, "pairs": pairs, "failures": failures})
    uses = {c: "calibrates" for group in pairing.repeats for c in group}
    uses |= dict.fromkeys(pairing.darks, "dark") | dict.fromkeys(pairing.strays, "left out")
    for pair in pairing.pairs:
        uses |= dict.fromkeys(pair.references, "truth" if pair.truth_is_given else "reference")
        uses[pair.noisy] = f"noisy, with {pair.references[0].name} at gain {pair.nominal_gain:.3g}"
    rows = ((*_cells(c), uses.get(c, "unpaired")) for c in seen.captures)
    header = ("scene", "name", "camera", "ISO", "time", "f", "use")
    print_table(f"Frames: {len(seen.captures)}. Pairs: {len(pairing.pairs)}.", header, rows)


def _cells(c: "Capture") -> tuple[object, ...]:
    from dndx.sources.shutter import marking

    time = marking(c.exposure_time) if c.exposure_time else ""
    return c.scene, c.name, c.camera, c.iso, time, f"{c.f_number:g}" if c.f_number else ""
