"""`dndx demo`."""

from contextlib import nullcontext
from dataclasses import replace

import click

from dndx.cli.options import cluster_options, json_option
from dndx.cli.output import print_json, printable
from dndx.cli.pairs import print_pairs
from dndx.cli.scoring import print_scores
from dndx.pipeline.cluster import ClusterOptions, connect
from dndx.pipeline.compile_ahead import compiling_ahead


@click.command()
@click.argument("folder", metavar="[DIR]", default="dndx-demo", type=click.Path(file_okay=False))
@json_option
@cluster_options
def command(folder: str, as_json: bool, cluster: ClusterOptions) -> None:
    """Simulate a small shoot and take it through everything.

    DIR, by default dndx-demo, gets the DNG files in shoot/, their ground truth and BM3D's scores in
    shoot.zarr, and report.html.
    """
    is_local = cluster.scheduler is None and cluster.workers != 0
    if is_local and cluster.workers is None:
        cluster = replace(cluster, workers=1)  # each further one would compile the kernels again
    with compiling_ahead() if is_local else nullcontext(), connect(cluster):
        from dndx.evaluation.summary import summarise
        from dndx.pipeline.demo import demo
        from dndx.pipeline.info import info
        from dndx.pipeline.table_files import records

        made = demo(folder)
    pairs = info(made.store)["pairs"]
    paths = {name: str(getattr(made, name)) for name in ("shoot", "store", "report")}
    if as_json:
        summary = records(summarise(made.scores))
        print_json({**paths, "pairs": pairs, "summary": summary})
    else:
        print_pairs(pairs)
        print_scores(made.scores)
        for name, path in paths.items():
            click.echo(printable(f"{name.capitalize() + ':':<8}{path}"))
