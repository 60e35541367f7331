"""The commands that run and score denoisers, and that export pairs for them."""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from dndx.cli.options import cluster_options, json_option
from dndx.cli.output import exit_on, print_json, print_table, printable
from dndx.cluster.connect import ClusterOptions, connect
from dndx.denoisers.registry import BUILT_IN

if TYPE_CHECKING:
    import xarray as xr

    from dndx.pipeline.scoring.benchmark import Benchmarked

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
    from dndx.evaluation.tables import records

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


@click.command("benchmark", context_settings={"allow_extra_args": True})
@click.argument("store")
@click.option(
    "--denoiser",
    "denoisers",
    multiple=True,
    metavar="[LABEL=]NAME",
    help="A built-in name (bm3d, wnnm, ksvd, epll, foe, ncsr, mlp, tnrd) or module:function; "
    "may be repeated.",
)
@click.option(
    "--space", "spaces", type=SPACE, multiple=True, help="Where to apply them [all three]."
)
@crop_options
@table_options
@click.option("--force", is_flag=True, help="Score these denoisers anew, even if unchanged.")
@click.option("--forget", multiple=True, metavar="LABEL", help="Delete a denoiser's scores.")
@json_option
@cluster_options
def benchmark_command(
    store: str,
    denoisers: tuple[str, ...],
    spaces: tuple[str, ...],
    by_noise: bool,
    as_json: bool,
    cluster: ClusterOptions,
    **options: Any,
) -> None:
    """Score denoisers on the pairs in STORE, as the DND paper does.

    Scores are stored, and a second run does only what is new or changed. The tables hold every
    denoiser scored so far, so without --denoiser they are just printed again.
    """
    from dndx.evaluation.tables import table_paths
    from dndx.pipeline.scoring.benchmark import benchmark
    from dndx.store.store import Store

    # As in `--denoiser bm3d wnnm --space raw vst`.
    for word in click.get_current_context().args:
        if spaces and word in SPACE.choices:
            spaces += (word,)
        elif denoisers:
            denoisers += (word,)
        else:
            raise click.UsageError(f"Unexpected {word!r}. Name a denoiser with --denoiser.")
    table_paths(options["tables"])
    opened, labelled = Store.open(store), _labelled(denoisers)
    with running(list(labelled.values()), cluster):
        result = benchmark(opened, labelled, spaces=spaces or SPACE.choices, **options)
    if result.kept:
        click.echo(
            f"{result.computed} crops denoised, {result.kept} already in the store.", err=True
        )
    print_result(result, as_json, by_noise)
    exit_on(result.failures)


def _labelled(words: tuple[str, ...]) -> dict[str, str]:
    labelled: dict[str, str] = {}
    for word in words:
        named = re.fullmatch(r"([^=/\\]+)=(.+)", word)
        label, spec = named.groups() if named else (word, word)
        label = label.lower() if not named and word.lower() in BUILT_IN else label
        if labelled.setdefault(label, spec).lower() != spec.lower():
            raise click.UsageError(f"Two denoisers have the label {label!r}. Give each its own.")
    return labelled


@click.command("export")
@click.argument("store")
@click.argument("out")
@click.option(
    "--format",
    type=click.Choice(["dnd", "dng", "npy"], case_sensitive=False),
    default="dnd",
    show_default=True,
    help="A DND folder, DNG files or NumPy arrays.",
)
@click.option(
    "--truth/--no-truth",
    default=True,
    show_default=True,
    help="Leave the ground truth out to host a benchmark.",
)
@crop_options
@json_option
@cluster_options
def export_command(
    store: str, out: str, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Write the pairs in STORE into the folder OUT, for other programs.

    A DND folder lists the crops that `dndx benchmark` takes with the same options.
    """
    from dndx.pipeline.scoring.export import export
    from dndx.store.store import Store

    opened = Store.open(store)
    with connect(cluster):
        result = export(opened, out, **options)
    if as_json:
        print_json(
            asdict(result) | {"folder": str(result.folder), "files": [*map(str, result.files)]}
        )
    else:
        truth = "with" if options["truth"] else "without"
        pairs = f"{result.pairs} pair{'s' * (result.pairs != 1)}"
        click.echo(f"Wrote {pairs} to {printable(result.folder)}, {truth} the ground truth.")
    exit_on(result.failures)


@click.command("bundle")
@click.argument("folder", metavar="DND_FOLDER")
@click.argument("out")
@click.option(
    "--denoiser", required=True, metavar="NAME", help="A built-in name or module:function."
)
@click.option(
    "--space",
    type=SPACE,
    default="raw",
    show_default=True,
    help="Where to apply it. raw and vst are for the raw track.",
)
@click.option("--force", is_flag=True, help="Denoise anew what OUT already holds.")
@json_option
@cluster_options
def bundle_command(
    folder: str, out: str, denoiser: str, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Run a denoiser over the crops of DND_FOLDER, and write a submission into the folder OUT."""
    from dndx.formats.dnd import read_folder
    from dndx.pipeline.output_folder import local_folder
    from dndx.pipeline.scoring.bundle import bundle

    read_folder(local_folder(folder))
    with running([denoiser], cluster):
        result = bundle(folder, out, denoiser, **options)
    if as_json:
        print_json(
            asdict(result) | {"folder": str(result.folder), "files": [*map(str, result.files)]}
        )
    else:
        images = f"{len(result.files)} image{'s' * (len(result.files) != 1)}"
        click.echo(f"{printable(result.folder)} holds the crops of {images}.")
    exit_on(result.failures)


@click.command("score")
@click.argument("store")
@click.argument("bundle")
@click.option(
    "--folder",
    metavar="DND_FOLDER",
    help="The export that the bundle was made from [the store's latest].",
)
@click.option("--name", metavar="LABEL", help="Keep the scores in the store, under this label.")
@table_options
@json_option
@cluster_options
def score_command(
    store: str, bundle: str, by_noise: bool, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Check the DND submission in the folder BUNDLE, and score it against the truth in STORE.

    With a DND folder in place of STORE, such as the real one, the bundle is only checked.
    """
    from dndx.pipeline.scoring.score import score

    with connect(cluster):
        result = score(store, bundle, **options)
    print_result(result, as_json, by_noise)
    if not (as_json or result.failures or result.computed):
        click.echo("The bundle has no fault.")
    exit_on(result.failures)
