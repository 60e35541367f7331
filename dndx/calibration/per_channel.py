"""Results with one value per channel, as a lazy labelled data set."""

from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from dndx.graphs.labelled import lazy_array
from dndx.graphs.tasks import Lazy


def per_channel(
    result: Lazy, picks: Mapping[str, Callable[[Any], Any]], frame: xr.DataArray
) -> xr.Dataset:
    """Each variable is its `pick` of the `result`, with the labels of `frame` (channel, y, x)."""
    shape = (frame.sizes["channel"],)
    variables = {name: ("channel", lazy_array(result, pick, shape)) for name, pick in picks.items()}
    labels = {name: c for name, c in frame.coords.items() if not {"y", "x"} & set(c.dims)}
    return xr.Dataset(variables, labels)
