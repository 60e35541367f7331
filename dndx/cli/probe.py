"""The command that finds a model's description."""

from typing import Any

import click

from dndx.cli.options import cluster_options, filter_options, json_option, threads_by_default
from dndx.cli.output import print_json, printable
from dndx.cli.scoring import SPACE, convention_option, device_option, running
from dndx.cluster.connect import ClusterOptions


@click.command("probe")
@click.argument("store")
@click.option(
    "--denoiser",
    required=True,
    metavar="NAME",
    help="A model file, module:function, or a description to start from.",
)
@click.option("-o", "--output", metavar="FILE", help="The .yaml file to write.")
@click.option("--space", type=SPACE, help="Where to apply it.  [default: the first that it takes]")
@convention_option
@click.option("--amplify", is_flag=True, help="Multiply input and truth by the exposure ratio.")
@device_option
@filter_options("pairs")
@json_option
@cluster_options
def probe_command(
    store: str, denoiser: str, as_json: bool, cluster: ClusterOptions, **options: Any
) -> None:
    """Find the description that fits a model, by trying it on a few crops of STORE.

    It tries other orders of channels, Bayer layouts, scales, the white balance and other meanings
    of the output, and prints the reading that is clearly the best.
    """
    from dndx.pipeline.scoring.probe import probe
    from dndx.store.store import Store

    opened = Store.open(store)
    with running([denoiser], threads_by_default(cluster)):
        result = probe(opened, denoiser, **options)
    if as_json:
        return print_json(result)
    click.echo(result.text, nl=False)
    before = f", against {result.psnr_as_given:.1f} dB as it was given" if result.changed else ""
    click.echo(
        f"It reaches {result.psnr:.1f} dB on a few crops{before}. The noisy input has "
        f"{result.psnr_noisy:.1f} dB.",
        err=True,
    )
    if options["output"]:
        click.echo(f"Wrote {printable(options['output'])}", err=True)
