"""Catalogs: lists of frames in CSV or YAML, with what their files do not say."""

from dndx.sources.catalog.entries import CATALOG_SUFFIXES, read_catalog
from dndx.sources.catalog.writer import write_catalog

__all__ = ["CATALOG_SUFFIXES", "read_catalog", "write_catalog"]
