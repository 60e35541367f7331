"""What the black level and the dark frames showed, in words."""

from collections.abc import Mapping
from dataclasses import dataclass

from dndx.calibration.black_level import LONG_DARKS
from dndx.calibration.diagnostics import amount
from dndx.calibration.pooling import IsoResult
from dndx.calibration.records import BlackOffset, DarkFigures

_SMALL_COUNT = 2.0**-14  # stands in for one count in frames of floats


@dataclass(frozen=True)
class DarkWarningSettings:
    """What is worth a warning."""

    # Set by hand, on no recorded data:
    beta2_error: float = 0.2  # that a wrong black level may cause without a word
    visible_counts: float = 2  # of an offset, even where β2 hardly depends on it


WARNINGS = DarkWarningSettings()


def black_warnings(
    result: IsoResult, offsets: Mapping[str, BlackOffset], count: float | None
) -> list[str]:
    """`offsets` are those of one ISO's frames, by their labels."""
    beta1, beta2 = result.beta.mean(axis=0)
    sizes = {
        label: float(max(offset.value, key=abs))
        for label, offset in offsets.items()
        if offset.source not in ("", LONG_DARKS)
    }
    label = max(sizes, key=lambda each: abs(sizes[each]), default="")
    size, unit = sizes.get(label, 0), count or _SMALL_COUNT
    moves_beta2 = abs(size) > max(WARNINGS.beta2_error * beta2 / beta1, unit)
    if not (moves_beta2 or abs(size) > max(WARNINGS.visible_counts * unit, beta2**0.5 / 4)):
        return []
    return [
        f"the black level of {label} lies {amount(abs(size), count)} "
        f"{'above' if size > 0 else 'below'} the stated one, as {offsets[label].source} show. "
        "beta2 and the pairs count from the true one."
    ]


def dark_warnings(dark: DarkFigures) -> list[str]:
    """For a summary of dark frames."""
    warnings = [
        f"{label} is much brighter than the other dark frames, as if it saw light. It is left out."
        for label in dark.lit.values()
    ]
    if dark.is_mostly_clipped:
        warnings.append(
            f"{dark.clipped:.0%} of the dark frames' pixels are clipped, so they measure neither "
            "the black level nor the read noise. Raise the camera's offset if you can."
        )
    if dark.hot_pixels:
        warnings.append(f"dark frames have {dark.hot_pixels} hot pixels, which no truth counts.")
    return warnings
