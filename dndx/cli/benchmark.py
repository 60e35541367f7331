"""dndx benchmark"""

import re
from typing import Any

import click

from dndx.cli.options import cluster_options, json_option
from dndx.cli.output import exit_on
from dndx.cli.scoring import SPACE, crop_options, print_result, running, table_options
from dndx.denoisers.registry import BUILT_IN
from dndx.pipeline.cluster import ClusterOptions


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
def command(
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
    from dndx.pipeline.benchmark import benchmark
    from dndx.pipeline.table_files import table_paths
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
