"""The commands that score and compare denoisers."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from dndx.cli.options import (
    cluster_options,
    filter_options,
    json_option,
    number_option,
    together,
)
from dndx.cli.output import exit_on, print_json, print_table, printable
from dndx.cluster.connect import ClusterOptions, connect
from dndx.denoisers.registry import BUILT_IN

if TYPE_CHECKING:
    import xarray as xr

    from dndx.evaluation.tables import Table
    from dndx.pipeline.scoring.benchmark import BenchmarkResult

SPACE = click.Choice(["raw", "vst", "srgb"], case_sensitive=False)
DENOISER_HELP = (
    "A built-in name (bm3d, wnnm, ksvd, epll, foe, ncsr, mlp, tnrd), an .onnx file, a saved "
    "PyTorch program or module:function"
)


crop_options = together(
    number_option("crops", "The number of crops in a pair.  [default: the last choice, or 20]"),
    number_option(
        "crop_size", "A crop's side in sensor pixels.  [default: the last choice, or 512]"
    ),
    number_option("seed", "The seed that places the crops.  [default: the last choice, or 0]"),
)
convention_option = click.option(
    "--convention",
    default="dnd",
    show_default=True,
    metavar="NAME",
    help="The rules of scoring: dnd, sid, eld, or a name that a table shows.",
)
device_option = click.option(
    "--device", metavar="NAME", help="Where networks run, such as cuda:0 [cpu]. GPUs are untried."
)
version_option = click.option(
    "--version",
    metavar="TEXT",
    help="Your functions' version. While it is the same, their results are reused unchecked.",
)
table_options = together(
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
            if ":" not in spec:  # A wrong name is told before a cluster starts, but no code is run.
                denoisers.get(spec)
        stack.enter_context(connect(cluster))
        yield


def print_scores(scores: "xr.Dataset", *, by_noise: bool = False, by: Sequence[str] = ()) -> None:
    from dndx.evaluation.tables import score_tables

    _print_tables(score_tables(scores, by_noise=by_noise, by=by))


def _print_tables(tables: Sequence["Table"]) -> None:
    for table in tables:
        print_table(table.title, table.header, table.rows)
        for note in table.notes:
            click.echo(f"{printable(note)}\n")


def print_result(
    result: "BenchmarkResult", as_json: bool, by_noise: bool, by: Sequence[str] = ()
) -> None:
    from dndx.evaluation.table_files import records
    from dndx.evaluation.tables import group_labels, likely_faults, poor_pairs

    if not as_json:
        return print_scores(result.scores, by_noise=by_noise, by=by)
    print_json(
        {
            "summary": records(result.summary),
            "by_noise_level": records(result.by_noise_level),
            **{
                f"by_{label}": records(result.by(label))
                for label in group_labels(result.scores, by)
            },
            "convention": result.scores.attrs,
            "poor_pairs": poor_pairs(result.scores)[0],
            "likely_faults": likely_faults(result.scores),
            "computed": result.computed,
            "kept": result.kept,
            "reused": result.reused,
            "failures": result.failures,
        }
    )


@click.command("benchmark", context_settings={"allow_extra_args": True})
@click.argument("store")
@click.option(
    "--denoiser",
    "denoisers",
    multiple=True,
    metavar="[LABEL=]NAME",
    help=f"{DENOISER_HELP}; may be repeated.",
)
@click.option(
    "--space",
    "spaces",
    type=SPACE,
    multiple=True,
    help="Where to apply them.  [default: all three]",
)
@device_option
@version_option
@crop_options
@filter_options("pairs")
@convention_option
@click.option("--amplify", is_flag=True, help="Multiply input and truth by the exposure ratio.")
@click.option("--keep-below-black", is_flag=True, help="Do not clip the denoiser's input at 0.")
@click.option("--whole-frame", is_flag=True, help="Score whole frames, as sid and eld do.")
@click.option(
    "--by",
    type=click.Choice(["ratio", "iso", "camera", "scene"], case_sensitive=False),
    multiple=True,
    help="Add tables by this label.",
)
@table_options
@click.option("--force", is_flag=True, help="Score these denoisers anew, even if unchanged.")
@click.option("--forget", multiple=True, metavar="LABEL", help="Delete a denoiser's scores.")
@json_option
@cluster_options
def benchmark_command(
    store: str,
    denoisers: tuple[str, ...],
    spaces: tuple[str, ...],
    whole_frame: bool,
    by_noise: bool,
    as_json: bool,
    cluster: ClusterOptions,
    **options: Any,
) -> None:
    """Score denoisers on the pairs in STORE, as the DND, SID or ELD paper does.

    Scores are stored, and a second run does only what is new or changed. The tables hold every
    denoiser scored so far under the convention, so without --denoiser they are printed again.
    """
    from dndx.evaluation.table_files import table_paths
    from dndx.pipeline.scoring.benchmark import benchmark
    from dndx.pipeline.scoring.score_dataset import stored_conventions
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
        options |= {"spaces": spaces or SPACE.choices, "whole_frame": whole_frame or None}
        result = benchmark(opened, labelled, **options)
    if result.kept:
        click.echo(
            f"{result.computed} crops denoised, {result.kept} already in the store.", err=True
        )
    others = set(stored_conventions(opened)) - {result.scores.attrs["convention"]}
    if others:
        click.echo(f"The store also has scores under {', '.join(sorted(others))}.", err=True)
    print_result(result, as_json, by_noise, options["by"])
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


@click.command("compare")
@click.argument("store")
@click.argument("first")
@click.argument("second")
@click.option(
    "--space",
    "applied_on",
    type=SPACE,
    multiple=True,
    help="Where they were applied: once for both, or once for each [the first that both have].",
)
@click.option(
    "--evaluated-on",
    type=click.Choice(["raw", "srgb"]),
    help="Where they were scored.  [default: raw, unless applied on srgb]",
)
@number_option("top", "How many of the crops that differ most to list.", default=5)
@convention_option
@filter_options("pairs")
@json_option
def compare_command(
    store: str, first: str, second: str, top: int, as_json: bool, **options: Any
) -> None:
    """Compare two denoisers that `dndx benchmark` has scored in STORE, crop by crop.

    FIRST and SECOND are their labels. The difference in PSNR comes with an interval over scenes,
    for all pairs, each ISO and each camera.
    """
    from dndx.evaluation.comparison import comparison_tables
    from dndx.pipeline.scoring.compare import compare

    found = compare(store, first, second, **options)
    if not as_json:
        return _print_tables(comparison_tables(found, top))
    groups = found.drop_dims("crop").to_dataframe().reset_index()
    crops = found.drop_dims("group").to_dataframe().head(top)
    print_json(
        {**found.attrs, "groups": groups.to_dict("records"), "crops": crops.to_dict("records")}
    )
