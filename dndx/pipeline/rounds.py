"""One denoiser on one pair in one space: what is still to do, and the graph that does it."""

from collections.abc import Iterator, Sequence

from dndx.errors import Failure
from dndx.evaluation.protocol import BASELINE
from dndx.graphs.tasks import Lazy, task
from dndx.pipeline.contestants import Contestant
from dndx.pipeline.crops import PairReader
from dndx.pipeline.trials import SheetWriter, Tried, try_crop
from dndx.store.crops import CropSet
from dndx.store.score_sheets import Sheet
from dndx.store.scores import Sheets
from dndx.store.store import Store


class Round:
    """Without a contestant, that of the noisy input."""

    def __init__(
        self,
        store: Store,
        chosen: CropSet,
        contestant: Contestant | None,
        space: str,
        sheets: Sheets,
    ) -> None:
        self.name, version = (contestant.name, contestant.version) if contestant else (BASELINE, "")
        self.label = f"{self.name} on {chosen.pair.label} in {space}"
        self.crops = chosen.crops
        self._store, self._pair, self._contestant = store, chosen.pair, contestant
        sheet = sheets.get((chosen.pair.entry.slot, self.name, space))
        if sheet is None or sheet.version != version:
            sheet = Sheet(denoiser=self.name, version=version, applied_on=space, rows={})
        scored = {box for box, row in sheet.rows.items() if row.fault is None}
        self._sheet, self.missing = sheet, [crop for crop in self.crops if crop.box not in scored]

    def graph(self) -> Lazy:
        parcel = self._contestant.parcel if self._contestant else None
        common = parcel, PairReader(self._store, self._pair), self._sheet.applied_on
        shown = self.crops[0] if self._contestant else None
        tried = [task("denoise", try_crop, *common, crop, crop is shown) for crop in self.missing]
        writer = SheetWriter(self._store, self._pair, self._sheet)
        return task("store_scores", SheetWriter.add, writer, tried)

    def failures(self, tried: Sequence[Tried]) -> Iterator[Failure]:
        """One for each kind of fault, naming its crops."""
        numbers = {crop.box: number for number, crop in enumerate(self.crops, 1)}
        for fault in dict.fromkeys(t.row.fault for t in tried if t.row.fault):
            first, *others = (t.box for t in tried if t.row.fault == fault)
            place = f"crop {numbers[first]} (top {first.top}, left {first.left})"
            if others:
                place += " and " + ", ".join(str(numbers[box]) for box in others)
            yield Failure(f"{self.label}, {place}", fault)
