"""RawNIND: the Raw Natural Image Noise Dataset."""

from dataclasses import dataclass

from dndx.sources.datasets.layouts import Found, Layout
from dndx.sources.entry import Entry


@dataclass
class Reader:
    layout: Layout

    def entry(self, found: Found) -> Entry:
        stated = {"role": "reference" if found.parts["reference"] else "noisy"}
        assumed = {"iso": int(iso)} if (iso := found.parts.get("iso", "").lstrip("0")) else {}
        return Entry(found.file, found.scene, stated, {"dataset": self.layout.name}, assumed)
