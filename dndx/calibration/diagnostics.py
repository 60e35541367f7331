"""A calibration's findings in words: what is wrong, and what to shoot to put it right."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dndx.calibration.measurement import CORRELATED
from dndx.calibration.pooling import IsoResult
from dndx.kernels.compile import Array
from dndx.kernels.noise_model import noise_variance

_UNCERTAIN = 0.08  # standard error of σ
_LARGEST_MISFIT = 0.2  # scatter of the variances about their line


def calibration_warnings(result: IsoResult, count: float | None) -> list[str]:
    """`count` is the intensity of one sensor count; None for frames of floats."""
    found, (beta1, beta2) = result.findings, result.beta.mean(axis=0)
    if result.origin == "assumed":
        return [
            "no frame shows measurable noise; they are dark frames, saturated, constant or tiny. "
            "Typical values are assumed. Add a well-exposed pair, or give --camera-file."
        ]
    if not found:
        return []

    def amount(intensity: float) -> str:
        return f"{intensity / count:.3g} counts" if count else f"{intensity:.2g}"

    warnings = list(_coverage(result))
    if found["departs_from_iso"] and abs(np.log(max(found["iso_ratio"], 1e-9))) > 0.2:
        warnings.append(
            f"shot noise is {found['iso_ratio']:.2f} times what the other ISOs predict. Either "
            "the marked ISO is not the sensor's gain, or a frame is mislabelled."
        )
    if abs(found["correlation"]) > CORRELATED:
        warnings.append(
            f"the noise of neighbouring pixels is correlated ({found['correlation']:.2f}), so the "
            "camera filters its raw data. Switch its noise reduction off, or avoid this ISO."
        )
    if found["row_sigma"] ** 2 > 0.05 * beta2:
        pixel = np.sqrt(max(beta2 - found["row_sigma"] ** 2, 0))
        warnings.append(
            f"rows share an offset with a sigma of {amount(found['row_sigma'])}, over read noise "
            f"of {amount(pixel)} a pixel. beta2 holds both; denoisers will see stripes."
        )
    offset = found["black_offset"]
    if not abs(offset) > found["least_black_offset"]:
        offset = found["least_black_offset"]
    if abs(offset) * beta1 > beta2 and abs(offset) > max(0.002, 2 * (count or 0)):
        warnings.append(
            f"black seems to lie about {amount(abs(offset))} {'above' if offset > 0 else 'below'} "
            "the stated level, which falsifies beta2. Check it with a dark frame, and state "
            "black_level in a catalog."
        )
    if count and len(found["steps"]):
        warnings += _quantisation(found["steps"], count, beta1, beta2)
    return warnings


def dark_warnings(dark: dict[str, Any], count: float | None) -> list[str]:
    """For a summary of dark frames."""
    unit, name = (count, " counts") if count else (1, "")
    offset = max(dark["offset"], key=abs)
    temporal, fixed = np.mean(dark["temporal_sigma"]), np.mean(dark["fixed_sigma"])
    warnings = []
    if abs(offset) > max(0.5 * np.nan_to_num(temporal), 2 * (count or 5e-4)):
        warnings.append(
            f"dark frames lie {offset / unit:+.3g}{name} from the stated black level. State "
            "black_level in a catalog; until then beta2 is off."
        )
    if fixed > 0.5 * temporal:
        warnings.append(
            f"dark frames have a fixed pattern with a sigma of {fixed / unit:.3g}{name}, beside "
            f"temporal noise of {temporal / unit:.3g}{name}. It does not average out."
        )
    if dark["hot_pixels"]:
        warnings.append(f"dark frames have {dark['hot_pixels']} hot pixels.")
    return warnings


def digital_gain(steps: Any, count: float) -> float:
    """The distance between codes in counts, if it is the same at all levels; else NaN."""
    sizes = np.array(steps, float).reshape(-1, 2)[:, 1] / count
    return float(np.median(sizes)) if len(sizes) and sizes.max() < 1.15 * sizes.min() else np.nan


def _coverage(result: IsoResult) -> Iterator[str]:
    covered = result.findings["range"]
    (beta1, beta2), (error1, _) = result.beta.mean(axis=0), result.stderr.mean(axis=0)
    error = error1 / (beta1 + 2 * beta2) / 2
    if result.findings["misfit"] > _LARGEST_MISFIT:
        yield (
            f"the measured variances stray from a straight line by {result.findings['misfit']:.0%}"
            ": the sensor is not linear, or the frames differ in their true gain or are full of "
            "texture. Shoot a chart, or an out-of-focus scene, twice at this ISO."
        )
    elif error > _UNCERTAIN:
        yield (
            f"sigma is uncertain by {min(error, 1):.0%}: the frames have too little light or too "
            "few flat areas. Shoot a chart, or an out-of-focus scene, twice at this ISO."
        )
    elif covered and "other ISOs" not in result.origin:
        if covered[1] < 0.1:
            yield (
                f"the frames cover only intensities up to {covered[1]:.2g}, and brighter ones are "
                "extrapolated. Add a well-exposed pair."
            )
        elif covered[0] > 0.5 * covered[1]:
            yield (
                f"the frames cover only intensities from {covered[0]:.2g} to {covered[1]:.2g}, so "
                "beta2 is a guess. Add a much darker pair."
            )


def _quantisation(steps: Array, count: float, beta1: float, beta2: float) -> Iterator[str]:
    level, step = steps.T
    share = step**2 / 12 / noise_variance(level, beta1, beta2)
    share *= step > 1.1 * count
    gain, worst = digital_gain(steps, count), share.argmax()
    if gain > 1.1:
        yield (
            f"codes are {gain:.3g} counts apart: the data were multiplied after conversion "
            f"(digital gain). Rounding makes up to {min(share.max(), 1):.0%} of the variance."
        )
    elif share[worst] > 0.05:
        yield (
            f"codes are {step[worst] / count:.3g} counts apart near intensity {level[worst]:.2g}, "
            f"which makes {min(share[worst], 1):.0%} of the variance there. Shoot raw files "
            "without lossy compression."
        )
