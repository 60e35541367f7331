"""Public data sets as downloaded, recognised by the layouts in catalogs/datasets."""

from dndx.sources.datasets.layouts import recognise

__all__ = ["recognise"]
