"""Options that several commands share."""

import functools
import math
from collections.abc import Callable
from typing import Any

import click

from dndx.cluster.connect import ClusterOptions
from dndx.limits import LIMITS

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


class _RealRange(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):  # which passes any bounds
            self.fail(f"{value!r} is not a number.", param, ctx)
        return number


def limited(name: str) -> click.IntRange | click.FloatRange:
    """The type of a numeric option, with its range from `LIMITS`."""
    low, high = LIMITS[name]
    return click.IntRange(low, int(high)) if isinstance(low, int) else _RealRange(low, high)


def _memory(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    if value is not None:
        from dask.utils import parse_bytes

        try:
            parse_bytes(value)
        except ValueError:
            raise click.BadParameter(f"{value!r}: give a size, such as 4GB.") from None
    return value


def cluster_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the cluster's options and passes them as `cluster`, for `cluster.connect.connect`."""

    @click.option(
        "--workers",
        type=limited("workers"),
        metavar="N",
        help="Worker processes, which share the cores. 0 uses threads and no cluster.",
    )
    @click.option(
        "--memory-limit", callback=_memory, metavar="SIZE", help="The memory of each worker: 4GB."
    )
    @click.option("--scheduler", metavar="ADDRESS", help="Use this running dask scheduler.")
    @click.option(
        "--performance-report",
        type=click.Path(dir_okay=False, writable=True),
        help="Save dask's HTML performance report.",
    )
    @functools.wraps(function)
    def with_cluster(**arguments: Any) -> Any:
        names = ("workers", "memory_limit", "scheduler", "performance_report")
        cluster = ClusterOptions(**{name: arguments.pop(name) for name in names})
        return function(cluster=cluster, **arguments)

    return with_cluster
