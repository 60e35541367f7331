"""`xarray.open_dataset("IMG_0001.NEF", engine="dndx")`.

xarray imports every engine whenever it opens anything, so the decoders are imported late.
"""

import os
from collections.abc import Iterable
from pathlib import PurePath
from typing import Any

from xarray import Dataset
from xarray.backends import BackendEntrypoint

from dndx.errors import UsageError


class RawBackend(BackendEntrypoint):
    """One frame as `intensity` over (channel, y, x). Keywords are the columns of a catalog."""

    description = "Open a camera raw file as the linear planes of its colour filter"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        **overrides: Any,
    ) -> Dataset:
        from dndx.sources.xarray_backend import open_frame

        if not isinstance(filename_or_obj, str | os.PathLike):
            kind = type(filename_or_obj).__name__
            raise UsageError(f"The dndx engine takes a path or a URL, not a {kind}.")
        dataset = open_frame(filename_or_obj, overrides)
        return dataset.drop_vars(drop_variables or [], errors="ignore")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        from dndx.sources.folder import RAW_SUFFIXES

        is_path = isinstance(filename_or_obj, str | os.PathLike)
        return is_path and PurePath(filename_or_obj).suffix.lower() in RAW_SUFFIXES - {".raw"}
