"""ELD: the Extreme Low-light Denoising data set."""

from dataclasses import dataclass

from dndx.sources.datasets.layouts import Found, Layout
from dndx.sources.entry import Entry


@dataclass
class Reader:
    layout: Layout

    def entry(self, found: Found) -> Entry:
        details = {"dataset": self.layout.name, "sequence": int(found.parts["number"])}
        return Entry(found.file, found.scene, {"camera": found.parts["camera"]}, details)
