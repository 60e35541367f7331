"""The white level of counts in a file that is wider than they are, as 12 bits in a 16-bit TIFF.

Only clipping shows it. A frame that stays below 4095 may as well be a dim one of 16 bits, so the
frames of a camera decide together.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dndx.capture import Capture
from dndx.kernels.types import Array
from dndx.sources.inspection.response import scaled_quantiles
from dndx.sources.inspection.saturation import ends_in_pile_up

_FEWEST_BITS = 8


def white_evidence(counts: Array, full_scale: int) -> dict[str, Any]:
    """The `details` of a frame whose white level nothing states."""
    highest = int(counts.max())
    is_piled_up = highest.bit_length() >= _FEWEST_BITS and ends_in_pile_up(counts, highest)
    return {"full_scale": full_scale, "highest_count": highest, "is_piled_up": is_piled_up}


def shown_white_level(evidence: Sequence[dict[str, Any]]) -> int | None:
    """The end of the bits in which these frames clip. None if none clips, or if one goes beyond."""
    bits = [int(e["highest_count"]).bit_length() for e in evidence if e["is_piled_up"]]
    if not bits or max(e["highest_count"] for e in evidence) >= 2 ** max(bits):
        return None
    return int(min(2 ** max(bits) - 1, evidence[0]["full_scale"]))


def may_have_fewer_bits(capture: Capture) -> bool:
    """Its white level is only the end of its file's range, whose top two bits it leaves unused."""
    scale, highest = capture.details.full_scale, capture.details.highest_count
    return capture.white_level == scale and scale >= 2**_FEWEST_BITS and 4 * (highest or 0) < scale


def with_camera_white_levels(captures: Sequence[Capture]) -> list[Capture]:
    """Those without a stated white level get the one that all frames of their camera show."""
    cameras = defaultdict(list)
    for index, capture in enumerate(captures):
        if capture.details.full_scale:
            cameras[capture.camera, capture.cfa, capture.details.full_scale].append(index)
    settled = list(captures)
    for (*_, full_scale), indices in cameras.items():
        white = shown_white_level([vars(captures[i].details) for i in indices]) or full_scale
        for index in indices:
            settled[index] = _with_white_level(captures[index], float(white))
    return settled


def _with_white_level(capture: Capture, white: float) -> Capture:
    old, black, details = capture.white_level, np.array(capture.black_level), capture.details
    if white == old or white <= black.max():
        return capture
    ratio = float(np.mean((old - black) / (white - black)))
    said = f"white_level {old:.0f}", f"white_level {white:.0f}"
    clips = tuple(min(level, white) for level in capture.clip_high)
    return replace(capture, white_level=white, clip_high=clips).with_details(
        level=details.level and details.level * ratio,
        quantiles=details.quantiles and scaled_quantiles(capture, ratio),
        own_clip_high=clips,
        warnings=[warning.replace(*said) for warning in details.warnings],
    )
