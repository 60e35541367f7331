"""Imported by a command and its workers at the same time, so that neither waits."""

import dndx.pipeline.run  # noqa: F401
