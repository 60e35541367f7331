"""SID: See in the Dark."""

import logging
import re
from dataclasses import dataclass, field
from typing import Any

from dndx.sources.datasets.layouts import Found, Layout
from dndx.sources.entry import Entry
from dndx.sources.locations import find, open_file

logger = logging.getLogger(__name__)

_SPLITS = {"0": "train", "1": "test", "2": "val"}
_LINE = re.compile(r"long/(\d{5})_\S+\s+ISO([1-9]\d*)\s+F(\d+\.?\d*)")


@dataclass
class Reader:
    layout: Layout
    _lists: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)

    def entry(self, found: Found) -> Entry:
        parts, is_long = found.parts, found.parts["kind"].lower() == "long"
        if is_long and found.scene in self.layout.misaligned:
            logger.warning("The authors of SID flag scene %s as misaligned.", found.scene)
        split = _SPLITS.get(parts["number"][0])
        listed = self._listed(f"{parts['root']}/{parts['camera']}_{split}_list.txt")
        stated = {"role": "reference" if is_long else "noisy"}
        assumed = {"exposure_time": float(parts["time"]), **listed.get(parts["number"], {})}
        details = {"dataset": self.layout.name, "split": split}
        return Entry(found.file, found.scene, stated, details, assumed)

    def _listed(self, url: str) -> dict[str, dict[str, Any]]:
        """ISO and aperture by scene number, from a list file if it came with the download."""
        if url not in self._lists:
            self._lists[url] = {}
            if find(url):
                with open_file(url) as file:
                    lines = _LINE.findall(file.read().decode("latin-1"))
                self._lists[url] = {n: {"iso": int(i), "f_number": float(f)} for n, i, f in lines}
        return self._lists[url]
