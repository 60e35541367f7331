"""Options that several commands share."""

import functools
import math
from collections.abc import Callable
from typing import Any

import click

from dndx.cluster.connect import ClusterOptions
from dndx.limits import LIMITS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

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


def number_option(name: str, text: str, *, default: float | None = None) -> Decorator:
    """The option of this name in `LIMITS`, with `text` as its help."""
    flag = f"--{name.replace('_', '-')}"
    return click.option(
        flag, type=limited(name), metavar="N", default=default, show_default=True, help=text
    )


def together(*options: Decorator) -> Decorator:
    def add(function: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            function = option(function)
        return function

    return add


def _seconds(text: str) -> float:
    above, _, below = text.partition("/")
    try:
        return float(above) / float(below or 1)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{text!r}: give seconds, as 1/250 or 0.004.") from None


# The filters of the openers: each one's type, how the help shows its value, and what it selects.
_FILTERS: dict[str, tuple[Any, str | None, str]] = {
    "camera": (str, "NAME", "of this camera"),
    "scene": (str, "NAME", "of this scene"),
    "name": (str, "NAME", "of this name"),
    "iso": (limited("iso"), "ISO", "of this ISO"),
    "exposure_time": (_seconds, "TIME", "of this exposure time, such as 1/250 or 0.004"),
    "role": (str, "ROLE", "of this role"),
    "split": (str, "NAME", "of this split, such as test"),
    "where": (str, "COLUMN=VALUE", "with this value in a catalog's column of your own"),
    "shape": (str, "SHAPE", "whose planes have this shape, such as 4x600x800"),
    "method": (str, "NAME", "with the truth of this method or variant"),
    "verdict": (click.Choice(["good", "fair", "poor"]), None, "whose truth has this verdict"),
}


def filter_options(what: str, *names: str) -> Decorator:
    """Adds these filters, or all, and passes each as a list or None. They select among `what`."""

    def option(name: str) -> Decorator:
        kind, metavar, which = _FILTERS[name]
        return click.option(
            f"--{name.replace('_', '-')}",
            type=kind,
            multiple=True,
            metavar=metavar,
            callback=lambda context, parameter, values: list(values) or None,
            help=f"Only {what} {which}. May be repeated.",
        )

    return together(*map(option, names or _FILTERS))


def _memory(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    if value is not None:
        from dask.utils import parse_bytes

        try:
            parse_bytes(value)
        except (ValueError, OverflowError):
            raise click.BadParameter(f"{value!r}: give a size, such as 4GB.") from None
    return value


def threads_by_default(cluster: ClusterOptions) -> ClusterOptions:
    return ClusterOptions(workers=0) if cluster == ClusterOptions() else cluster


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
