"""The commands that score, compare, run and train denoisers, and exchange DND's formats."""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from dndx.cli.options import (
    cluster_options,
    filter_options,
    json_option,
    limited,
    number_option,
    threads_by_default,
    together,
)
from dndx.cli.output import exit_on, finish, print_json, print_table, printable
from dndx.cluster.connect import ClusterOptions, connect
from dndx.cluster.progress import progress
from dndx.denoisers.registry import BUILT_IN
from dndx.errors import counted

if TYPE_CHECKING:
    import xarray as xr

    from dndx.evaluation.tables import Table
    from dndx.pipeline.scoring.benchmark import BenchmarkResult

SPACE = click.Choice(["raw", "vst", "srgb"], case_sensitive=False)
DENOISER_HELP = (
    f"A built-in name ({', '.join(BUILT_IN)}), an .onnx file, a saved PyTorch program or "
    "module:function"
)


crop_options = together(
    number_option("crops", "The number of crops in a pair.  [default: the last choice, or 20]"),
    number_option(
        "crop_size", "A crop's side in sensor pixels.  [default: the last choice, or 512]"
    ),
    number_option("seed", "The seed that places the crops.  [default: the last choice, or 0]"),
)
denoiser_option = click.option(
    "--denoiser", required=True, metavar="NAME", help=f"{DENOISER_HELP}."
)
convention_option = click.option(
    "--convention",
    default="dnd",
    show_default=True,
    metavar="NAME",
    help="The rules of scoring: dnd, sid, eld, pmn, sidd, or a name that a table shows.",
)
device_option = click.option(
    "--device", metavar="NAME", help="Where networks run, such as cuda:0 [cpu]. GPUs are untried."
)
version_option = click.option(
    "--version",
    metavar="TEXT",
    help="Your functions' version. While it is the same, their results are reused unchecked.",
)
ranking_option = click.option(
    "--rank-by",
    type=click.Choice(["psnr_corrected", "psnr"]),
    default="psnr_corrected",
    show_default=True,
    help="The score that names the best.",
)
table_options = together(
    ranking_option,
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


def print_scores(scores: "xr.Dataset", **options: Any) -> None:
    from dndx.evaluation.tables import score_tables

    _print_tables(score_tables(scores, **options))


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
        return print_scores(result.scores, by_noise=by_noise, by=by, rank_by=result.rank_by)
    by_label = {f"by_{n}": records(result.by(n)) for n in group_labels(result.scores, by)}
    print_json(
        {
            "summary": records(result.summary),
            "by_noise_level": records(result.by_noise_level),
            **by_label,
            "convention": result.scores.attrs,
            "rank_by": result.rank_by,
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
@click.option("--whole-frame", is_flag=True, help="Score whole frames, as all but dnd do.")
@click.option(
    "--by",
    type=click.Choice(["ratio", "iso", "camera", "scene"], case_sensitive=False),
    multiple=True,
    help="Add tables by this label.",
)
@table_options
@click.option(
    "--only", multiple=True, metavar="LABEL", help="Table only this denoiser. May be repeated."
)
@click.option(
    "--metric",
    "metrics",
    multiple=True,
    metavar="NAME=MODULE:FUNCTION",
    callback=lambda context, parameter, words: _metrics(words),
    help="Also score by your f(estimate, truth, valid). May be repeated.",
)
@click.option("--save-outputs", metavar="FOLDER", help="Write the denoised crops as .npy files.")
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
    """Score denoisers on the pairs in STORE, as the papers do.

    Scores are stored, and a second run does only what is new or changed. The tables hold every
    denoiser scored so far under the convention, so without --denoiser they are printed again.
    Means leave out poor pairs and the splits for training, unless --verdict or --split names them.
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


def _metrics(words: Sequence[str]) -> dict[str, str]:
    metrics = {name: spec for name, _, spec in (word.partition("=") for word in words)}
    if len(metrics) < len(words) or not all(":" in spec for spec in metrics.values()):
        raise click.BadParameter("give each a name of its own, as in mae=mine:mean_error.")
    return metrics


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
@ranking_option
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


def _noise(text: str) -> tuple[float, ...] | str:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        return text


@click.command("denoise")
@click.argument("source")
@click.argument("out")
@denoiser_option
@click.option(
    "--format",
    type=click.Choice(["dng", "npy"], case_sensitive=False),
    help="The files' format, if OUT is a folder.  [default: dng]",
)
@click.option(
    "--noise",
    type=_noise,
    metavar="B1,B2|CAMERA|STORE",
    help="Two numbers, a camera's file or name, or a store [SOURCE's calibration, or estimated].",
)
@click.option(
    "--space",
    type=click.Choice(["raw", "vst"], case_sensitive=False),
    help="Where to apply it.  [default: vst for a built-in method, else raw]",
)
@click.option(
    "--amplify",
    type=limited("amplify"),
    default=1.0,
    metavar="RATIO",
    help="Multiply the frames by this first.",
)
@device_option
@number_option(
    "margin", "Plane pixels of context around a tile [16 for a built-in method, else 64]."
)
@filter_options("a store's frames", "camera", "scene", "name", "iso", "role", "split", "where")
@click.option("--force", is_flag=True, help="Replace files that exist.")
@json_option
@cluster_options
def denoise_command(
    source: str, out: str, denoiser: str, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Denoise whole frames, and write them as DNG files or NumPy arrays.

    SOURCE is a raw file, a folder, a catalog, or a store, whose noisy frames are taken. OUT is a
    folder, or for one frame a .dng or .npy file. Built-in methods and model files run on threads,
    unless an option asks for a cluster.
    """
    from dndx.pipeline.denoise_files import denoise_files

    # A worker process takes four times a thread's memory, and only Python code would gain by it.
    with running([denoiser], cluster if ":" in denoiser else threads_by_default(cluster)):
        result = denoise_files(source, out, denoiser, **options)
    finish(result, as_json, "\n".join(map(str, result.files)))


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
@filter_options("pairs")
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
    truth, pairs = "with" if options["truth"] else "without", counted(result.pairs, "pair")
    finish(result, as_json, f"Wrote {pairs} to {result.folder}, {truth} the ground truth.")


@click.command("bundle")
@click.argument("folder", metavar="DATA")
@click.argument("out")
@denoiser_option
@click.option(
    "--space",
    type=SPACE,
    default="raw",
    show_default=True,
    help="Where to apply it. raw and vst are for the raw track.",
)
@device_option
@version_option
@click.option("--force", is_flag=True, help="Denoise anew what OUT already holds.")
@json_option
@cluster_options
def bundle_command(
    folder: str, out: str, denoiser: str, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Run a denoiser over the test crops of DATA, and write the submission OUT, a zip or a folder.

    DATA is the path or URL of a published data.zarr, or a DND folder. Given SIDD's
    BenchmarkNoisyBlocksRaw.mat, it writes SubmitRaw.csv.
    """
    from dndx.pipeline.scoring.bundle import bundle
    from dndx.pipeline.scoring.bundle_inputs import read_inputs
    from dndx.pipeline.scoring.sidd import blocks_file

    if not (is_sidd := blocks_file(folder)):
        read_inputs(folder, options["space"])  # fails before a cluster is started
    with running([denoiser], cluster):
        result = bundle(folder, out, denoiser, **options)
    images = counted(len(result.files), "image")
    holds = f"{result.folder} holds the crops of {images}."
    finish(result, as_json, "\n".join(map(str, result.files)) if is_sidd else holds)


@click.command("score")
@click.argument("store")
@click.argument("bundle")
@click.option(
    "--folder",
    metavar="DND_FOLDER",
    help="The export that the bundle was made from [the store's latest].",
)
@click.option("--name", metavar="LABEL", help="Keep the scores in the store, under this label.")
@click.option(
    "--link", default="", metavar="URL", help="The entry's paper or code, for the leaderboard."
)
@table_options
@json_option
@cluster_options
def score_command(
    store: str, bundle: str, by_noise: bool, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Check the submission BUNDLE, a zip file or a folder, and score it against STORE.

    With a DND folder in place of STORE, such as the real one, the bundle is only checked.
    """
    from dndx.pipeline.scoring.score import score

    with connect(cluster):
        result = score(store, bundle, **options)
    print_result(result, as_json, by_noise)
    if not (as_json or result.failures or result.computed):
        click.echo("The bundle has no fault.")
    exit_on(result.failures)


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
