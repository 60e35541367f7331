"""What the black level and the dark frames showed, in words."""

from collections.abc import Mapping
from dataclasses import dataclass

from dndx.calibration.black_level import BlackOffset
from dndx.calibration.diagnostics import amount
from dndx.calibration.pooling import IsoResult
from dndx.calibration.records import DarkFigures

_SMALL_COUNT = 2.0**-14  # stands in for one count in frames of floats


@dataclass(frozen=True)
class DarkWarningSettings:
    """What is worth a warning."""

    # Set by hand, on no recorded data:
    notable_pattern: float = 0.4  # of the read noise
    beta2_error: float = 0.2  # that a wrong black level may cause without a word
    visible_counts: float = 2  # of an offset, even where β2 hardly depends on it


WARNINGS = DarkWarningSettings()


def black_warnings(
    result: IsoResult, offsets: Mapping[str, BlackOffset], count: float | None
) -> list[str]:
    """`offsets` are those of one ISO's frames, by their labels."""
    beta1, beta2 = result.beta.mean(axis=0)

    def matters(offset: float) -> bool:
        return bool(
            abs(offset) * beta1 > WARNINGS.beta2_error * beta2
            and abs(offset) > (count or _SMALL_COUNT)
        )

    def side(offset: float) -> str:
        return f"{amount(abs(offset), count)} {'above' if offset > 0 else 'below'}"

    warnings = []
    sizes = {
        label: float(max(offset.value, key=abs))
        for label, offset in offsets.items()
        if offset.source
    }
    label = max(sizes, key=lambda each: abs(sizes[each]), default="")
    if label and (
        matters(sizes[label])
        or abs(sizes[label])
        > max(WARNINGS.visible_counts * (count or _SMALL_COUNT), beta2**0.5 / 4)
    ):
        warnings.append(
            f"the black level of {label} lies {side(sizes[label])} the stated one, as "
            f"{offsets[label].source} show. beta2 allows for that, but the pixels keep the offset. "
            "State black_level in a catalog, or use --subtract-darks."
        )
    label = max(offsets, key=lambda each: abs(offsets[each].unexplained), default="")
    if label and matters(offsets[label].unexplained):
        warnings.append(
            f"{label} lies {side(offsets[label].unexplained)} its reference throughout. Unless "
            "that is stray light, the black level of one of them is wrong, and beta2 with it. Add "
            "dark frames at both ISOs."
        )
    if matters(least := result.findings.least_black_offset):
        warnings.append(
            f"the black level seems to lie at least {side(least)} the stated one, which falsifies "
            "beta2. Add dark frames, or state black_level in a catalog."
        )
    return warnings


def dark_warnings(dark: DarkFigures, count: float | None) -> list[str]:
    """For a summary of dark frames."""
    temporal, fixed = dark.temporal_sigma.mean(), dark.fixed_sigma.mean()
    warnings = []
    if fixed > WARNINGS.notable_pattern * temporal:
        warnings.append(
            f"dark frames have a fixed pattern with a sigma of {amount(fixed, count)}, beside "
            f"temporal noise of {amount(temporal, count)}. --subtract-darks takes it off."
        )
    if dark.hot_pixels:
        warnings.append(f"dark frames have {dark.hot_pixels} hot pixels, which no truth counts.")
    return warnings
