"""Whether a result's attributes are what its kind declares, so that no reader trips over them."""

from dataclasses import dataclass
from typing import Any

from pydantic import FiniteFloat, ValidationError

from dndx.calibration.records import CameraNoise, DarkPatternRecord, Survey
from dndx.errors import DndxError
from dndx.records.captures import CaptureRecord
from dndx.records.fields import from_json
from dndx.records.scoring import CropsRecord, ExportRecord, ScoresRecord
from dndx.schema import Kind
from dndx.truth.records import MaskRecord, PairRecord

_RECORDS: dict[Kind, Any] = {
    "captures": CaptureRecord,
    "surveys": Survey,
    "noise": CameraNoise,
    "darks": DarkPatternRecord,
    "masks": MaskRecord,
    "pairs": PairRecord,
    "variants": PairRecord,
    "crops": CropsRecord,
    "scores": ScoresRecord,
    "exports": ExportRecord,
}


@dataclass(frozen=True)
class _Header:
    slot: str
    key: str
    label: str
    written: FiniteFloat
    arrays: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Attributes:
    dndx: _Header
    record: dict[str, Any]
    coordinates: str = ""


def record_fault(kind: Kind, attributes: dict[str, Any]) -> str | None:
    """What is wrong with the attributes of a result, if anything."""
    try:
        from_json(_Attributes, attributes)
        from_json(_RECORDS[kind], attributes["record"])
    except ValidationError as error:
        first = error.errors()[0]
        return f"{'.'.join(map(str, first['loc'])) or 'record'}: {first['msg']}"
    except DndxError as error:
        return str(error)
    return None
