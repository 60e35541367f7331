"""dndx ground-truth"""

import click

from dndx.cli.options import cluster_options, json_option
from dndx.cli.pairs import finish, method_option
from dndx.pipeline.cluster import ClusterOptions, connect


@click.command("ground-truth")
@click.argument("store")
@method_option
@cluster_options
@json_option
def command(store: str, method: str, cluster: ClusterOptions, as_json: bool) -> None:
    """Make the ground truth of each pair in STORE.

    A pair is redone only if its frames, its mask, its calibration or the method changed.
    """
    from dndx.pipeline.truth import make_ground_truth
    from dndx.store.store import Store

    opened = Store.open(store)
    with connect(cluster):
        result = make_ground_truth(opened, method=method)
    finish(result, as_json=as_json)
