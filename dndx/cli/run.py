"""dndx run"""

from typing import Any

import click

from dndx.cli.calibrate import calibration_options
from dndx.cli.ingest import source_options
from dndx.cli.options import cluster_options, json_option
from dndx.cli.pairs import finish, method_option
from dndx.pipeline.cluster import ClusterOptions, connect


@click.command("run")
@click.argument("source")
@click.argument("store")
@method_option
@calibration_options
@source_options
@cluster_options
@json_option
def command(
    overrides: dict[str, str], cluster: ClusterOptions, as_json: bool, **arguments: Any
) -> None:
    """Ingest, calibrate, and make the ground truth.

    SOURCE is a folder of raw files (a sub-folder is a scene), a CSV or YAML catalog, or a public
    data set as downloaded. STORE is a path or a URL. A second run does only what is missing.
    """
    with connect(cluster):
        from dndx.pipeline.run import run

        result = run(**arguments, **overrides)
    finish(result, as_json=as_json, captures_added=len(result.added))
