"""The commands that make ground truth and describe a store."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from math import isnan
from statistics import fmean, median
from typing import TYPE_CHECKING, Any

import click

from dndx.cli.ingest import ingest_options
from dndx.cli.options import cluster_options, json_option, limited
from dndx.cli.output import exit_on, print_json, print_table, printable
from dndx.cli.scoring import print_scores
from dndx.cluster.connect import ClusterOptions, connect
from dndx.pipeline.precompile import compiling_ahead

if TYPE_CHECKING:
    from dndx.calibration.records import CameraNoise
    from dndx.pipeline.run import RunResult
    from dndx.pipeline.truth.result import TruthResult

logger = logging.getLogger(__name__)

_MOST_ROWS = 40  # of a list that `info` shows in full
_MOST_NAMED = 5  # of the poor pairs and the warnings in a summary


_method_option = click.option(
    "--method",
    type=click.Choice(["matched", "paper"]),
    help="Matched resampling with automatic masks, or the method as the paper gives it. The store "
    "remembers it, and begins with matched.",
)

_darks_option = click.option(
    "--subtract-darks/--no-subtract-darks",
    default=None,
    help="Take the dark frames' fixed pattern, and a measured error of the black level, off the "
    "frames of each pair. The store remembers it, and begins with it.",
)


def _count_or_all(context: click.Context, option: click.Parameter, text: str | None) -> object:
    return int(text) if text and text.isdecimal() else text


_burst_option = click.option(
    "--burst-frames",
    metavar="N|all",
    callback=_count_or_all,
    help="So many frames of each burst get a truth from the others. The store remembers it, and "
    "begins with 1.",
)

_bracket_option = click.option(
    "--bracket/--no-bracket",
    default=None,
    help="Every longer exposure of a scene is a reference, where it does not clip. The store "
    "remembers it, and begins without.",
)


def _settings(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> object:
    if wrong := [text for text in texts if "=" not in text]:
        raise click.BadParameter(f"{wrong[0]!r}: give a name and a value, as radius=20.")
    return dict(text.split("=", 1) for text in texts) or None


_set_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_settings,
    help="A setting of the method: radius, tobit_cut, mask_sensitivity or motion. The store "
    "remembers each, until you give another value or default. May be repeated.",
)

_camera_option = click.option(
    "--camera-file",
    "camera_files",
    multiple=True,
    metavar="YAML",
    help="Take a camera's noise from this file, or from the shipped camera of this name.",
)


@click.command("calibrate")
@click.argument("store")
@_camera_option
@click.option("--measure", is_flag=True, help="Forget the camera files given in earlier runs.")
@click.option(
    "--iso",
    "isos",
    multiple=True,
    type=limited("iso"),
    metavar="ISO",
    help="Add a setting that was not shot, from the model over ISO.",
)
@click.option(
    "--export",
    metavar="PATH",
    help="Write a camera's YAML file, a folder of them, or darktable's profiles as FILE.json.",
)
@json_option
@cluster_options
def calibrate_command(store: str, as_json: bool, cluster: ClusterOptions, **options: Any) -> None:
    """Measure the noise of each camera, ISO and channel in STORE.

    Variance = beta1 * intensity + beta2. Charts, flat fields and ordinary scenes all serve.
    Foi's estimator is a cross-check on charts; elsewhere it takes texture for noise.
    """
    from dndx.pipeline.calibrate.calibrate import calibrate
    from dndx.store.store import Store

    opened = Store.open(store)
    with connect(cluster):
        result = calibrate(opened, **options)
    if as_json:
        print_json(vars(result) | {"cameras": [_camera_json(c) for c in result.cameras]})
    else:
        for camera in result.cameras:
            _print_camera(camera)
        for path in result.exported:
            click.echo(f"Wrote {printable(path)}")
    exit_on(result.failures)


def _camera_json(noise: "CameraNoise") -> dict[str, Any]:
    from dndx.calibration.records import READ_NOISE

    fields = {name: value for name, value in vars(noise).items() if name not in READ_NOISE}
    return fields | {"read_noise": {name: getattr(noise, name) for name in READ_NOISE}}


def _print_camera(noise: "CameraNoise") -> None:
    rows, darks = [], []
    for i, iso in enumerate(noise.isos):
        found = noise.findings_at(iso)
        offsets, count = (found.row_sigma, found.column_sigma, found.black_offset), found.count or 1
        rows.append(
            [
                iso,
                f"{noise.beta1[i].mean():.3e} ± {2 * noise.beta1_stderr[i].mean():.0e}",
                f"{noise.beta2[i].mean():.3e} ± {2 * noise.beta2_stderr[i].mean():.0e}",
                *("" if isnan(value) else f"{value / count:.3g}" for value in offsets),
                f"{max(found.range[0], 0):.3f} to {found.range[1]:.3f}" if found.range else "",
                "" if isnan(found.phi) else f"{found.phi:.1%}",
                noise.origin[i],
            ]
        )
        for dark in found.darks:
            by_channel = dark.offset, dark.temporal_sigma, dark.fixed_sigma, dark.row_sigma
            values = [*(each.mean() for each in by_channel), dark.shading_range]
            counts = (f"{value / count:.3g}" for value in values)
            darks.append(
                [iso, dark.exposure_time or "", len(dark.inputs), *counts, dark.hot_pixels]
            )
    title = f"{noise.camera}: mean over the channels ± 2 standard errors; offsets in counts"
    header = ["ISO", "beta1", "beta2", "rows", "columns", "black", "intensities", "Φ to Foi"]
    print_table(title, [*header, "from"], rows)
    if darks:
        header = ["ISO", "seconds", "frames", "offset", "temporal", "fixed", "rows", "shading"]
        print_table(f"{noise.camera}: dark frames, in counts", [*header, "hot pixels"], darks)
    for defects in noise.details.defects:
        click.echo(printable(f"{noise.camera}: {defects.count} defective pixels are mapped."))


@click.command("run")
@click.argument("source")
@click.argument("store")
@_method_option
@_darks_option
@_burst_option
@_bracket_option
@_set_option
@_camera_option
@ingest_options
@cluster_options
@json_option
def run_command(
    overrides: dict[str, Any], cluster: ClusterOptions, as_json: bool, **arguments: Any
) -> None:
    """Ingest, calibrate, and make the ground truth.

    SOURCE is a folder of raw files (a sub-folder is a scene), a CSV or YAML catalog, or a public
    data set as downloaded. STORE is a path or a URL. A second run does only what is missing.
    """
    with _compiling_ahead(cluster), connect(cluster):
        from dndx.pipeline.run import run

        result = run(**arguments, **overrides)
    _finish(result, as_json=as_json, captures_added=len(result.added))


@click.command("ground-truth")
@click.argument("store")
@_method_option
@_darks_option
@_burst_option
@_bracket_option
@_set_option
@click.option(
    "--variant",
    metavar="NAME",
    help="Store the result beside the main truth, under this name. Other commands choose it with "
    "--method NAME.",
)
@cluster_options
@json_option
def ground_truth_command(
    store: str, cluster: ClusterOptions, as_json: bool, **options: Any
) -> None:
    """Make the ground truth of each pair in STORE.

    A pair is redone only if its frames, its mask, its calibration or the method changed,
    and the run says which.
    """
    from dndx.pipeline.truth.ground_truth import make_ground_truth
    from dndx.store.store import Store

    opened = Store.open(store)
    with _compiling_ahead(cluster), connect(cluster):
        result = make_ground_truth(opened, **options)
    _finish(result, as_json=as_json)


@click.command("info")
@click.argument("store")
@click.option("--all", "in_full", is_flag=True, help="List every frame and pair of a large store.")
@json_option
def info_command(store: str, in_full: bool, as_json: bool) -> None:
    """Show the captures, noise, pairs and verdicts of STORE.

    A long list is summed up by camera and ISO.
    """
    from dndx.pipeline.upkeep.info import info

    held = info(store)

    def is_long(name: str) -> bool:
        return len(held[name]) > _MOST_ROWS and not (in_full or as_json)

    for warning in held["warnings"][: _MOST_NAMED if is_long("warnings") else None]:
        logger.warning("%s", warning)
    if as_json:
        return print_json(held)
    if is_long("captures"):
        _sum_up_captures(held["captures"])
    else:
        header = "camera", "scene", "name", "ISO", "time", "filter", "height × width"
        print_table("Captures", header, map(_capture_row, held["captures"]))
    if held["noise"]:
        title, rows = "Noise: mean over the channels", map(_noise_row, held["noise"])
        print_table(title, ("camera", "ISO", "beta1", "beta2", "from"), rows)
    for name in ("pairs", "variants"):
        (_sum_up_pairs if is_long(name) else _print_pairs)(held[name], name.capitalize())
    if long := [f"{len(held[name])} {name}" for name in held if name != "noise" and is_long(name)]:
        click.echo(f"--all lists the {', '.join(long)}.")


def _sum_up_captures(captures: Sequence[dict[str, Any]]) -> None:
    scenes = defaultdict(list)
    for capture in captures:
        camera, scene, _, iso, _, *layout = _capture_row(capture)
        scenes[camera, iso, capture["role"], *layout].append(scene)
    rows = [(*key, len(set(own)), len(own)) for key, own in sorted(scenes.items())]
    header = "camera", "ISO", "role", "filter", "height × width", "scenes", "frames"
    print_table("Captures", header, rows)


def _sum_up_pairs(pairs: Sequence[dict[str, Any]], title: str) -> None:
    groups, rows = defaultdict(list), []
    for pair in pairs:
        groups[pair["camera"], pair["iso"], _method_text(pair)].append(pair)
    for key, own in sorted(groups.items()):
        verdicts = Counter(pair["verdict"] for pair in own)
        psnrs = [pair["truth_psnr"] for pair in own if pair["truth_psnr"] is not None]
        valid = median(pair["fractions"]["valid"] for pair in own)
        figures = f"{valid:.0%}", f"{median(psnrs):.1f}" if psnrs else ""
        rows.append((*key, *(verdicts[name] for name in ("good", "fair", "poor")), *figures))
    header = "camera", "ISO", "method", "good", "fair", "poor", "median valid", "median truth dB"
    print_table(title, header, rows)
    poor = [pair for pair in pairs if pair["verdict"] == "poor"]
    _print_pairs(
        poor[:_MOST_NAMED], "The first poor ones" if poor[_MOST_NAMED:] else "The poor ones"
    )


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


@click.command("demo")
@click.argument("folder", metavar="[DIR]", default="dndx-demo", type=click.Path(file_okay=False))
@json_option
@cluster_options
def demo_command(folder: str, as_json: bool, cluster: ClusterOptions) -> None:
    """Simulate a small shoot and take it through everything.

    DIR, by default dndx-demo, gets the DNG files in shoot/, their ground truth and BM3D's scores in
    shoot.zarr, and report.html.
    """
    if cluster.scheduler is None and cluster.workers is None:
        cluster = replace(cluster, workers=1)  # each further one would compile the kernels again
    with _compiling_ahead(cluster), connect(cluster):
        from dndx.evaluation.summary import summarise
        from dndx.evaluation.table_files import records
        from dndx.pipeline.demo import demo
        from dndx.pipeline.upkeep.info import info

        made = demo(folder)
    pairs = info(made.store)["pairs"]
    paths = {name: str(getattr(made, name)) for name in ("shoot", "store", "report")}
    if as_json:
        summary = records(summarise(made.scores))
        print_json({**paths, "pairs": pairs, "summary": summary})
    else:
        _print_pairs(pairs)
        print_scores(made.scores)
        for name, path in paths.items():
            click.echo(printable(f"{name.capitalize() + ':':<8}{path}"))


def _compiling_ahead(cluster: ClusterOptions) -> AbstractContextManager[None]:
    return (
        compiling_ahead() if cluster.scheduler is None and cluster.workers != 0 else nullcontext()
    )


def _method_text(pair: dict[str, Any]) -> str:
    from dndx.truth.settings import settings_text

    return f"{pair['method']} {settings_text(pair['settings'])}".strip()


def _print_pairs(pairs: Sequence[dict[str, Any]], title: str = "Pairs") -> None:
    """`pairs` as `dndx.info` lists them."""
    rows = [
        (
            *(pair[name] for name in ("scene", "name", "iso")),
            _method_text(pair),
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
        print_table(title, header, rows)
    is_mixed = len({pair["method"] for pair in pairs}) > 1
    for pair in pairs:
        which = f"{pair['method']}, " if is_mixed else ""
        for advice in pair["advice"]:
            click.echo(printable(f"{which}{pair['scene']}/{pair['name']}: {advice}"))


def _finish(result: "RunResult | TruthResult", *, as_json: bool, **counts: int) -> None:
    """Show the pairs and how many were made, and end with the exit status."""
    from dndx.pipeline.upkeep.info import describe_pair

    pairs = [describe_pair(pair) for pair in (*result.made, *result.kept)]
    pairs.sort(key=lambda pair: (pair["camera"], pair["scene"], pair["iso"], pair["name"]))
    counts |= {"pairs_made": len(result.made), "pairs_kept": len(result.kept)}
    if as_json:
        failures = [vars(failure) for failure in result.failures]
        print_json({**counts, "pairs": pairs, "failures": failures})
    else:
        _print_pairs(pairs)
        told = ", ".join(f"{name.replace('_', ' ')}: {count}" for name, count in counts.items())
        click.echo(f"{told.capitalize()}.")
    exit_on(result.failures)
