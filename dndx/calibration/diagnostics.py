"""A calibration's findings in words: what is wrong, and what to shoot to put it right."""

from collections.abc import Iterator, Sequence

import numpy as np

from dndx.calibration.pooling import IsoResult, OwnNoise
from dndx.calibration.settings import READ, WARNINGS
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array


def calibration_warnings(result: IsoResult, count: float | None) -> list[str]:
    """`count` is the intensity of one sensor count; None for frames of floats."""
    found, (beta1, beta2) = result.findings, result.beta.mean(axis=0)
    if result.origin.endswith("assumed"):
        return [
            "no frame shows measurable noise; they are dark frames, saturated, constant or tiny. "
            "What they cannot tell is assumed. Add a well-exposed pair, or give --camera-file."
        ]
    if found.steps is None:  # no frame of this ISO was measured
        return []
    warnings = list(_coverage(result)) if found.frames else []
    if found.departs_from_iso and abs(np.log(max(found.iso_ratio, 1e-9))) > WARNINGS.other_gain:
        warnings.append(
            f"shot noise is {found.iso_ratio:.2f} times what the other ISOs predict. Either "
            "the marked ISO is not the sensor's gain, or a frame is mislabelled."
        )
    if abs(found.correlation) > READ.correlated:
        warnings.append(
            f"the noise of neighbouring pixels is correlated ({found.correlation:.2f}), so the "
            "camera filters its raw data. Switch its noise reduction off, or avoid this ISO."
        )
    for lines, sigma in (("rows", found.row_sigma), ("columns", found.column_sigma)):
        if sigma**2 > WARNINGS.notable_share * beta2:
            warnings.append(
                f"{lines} share an offset with a sigma of {amount(sigma, count)}, which makes "
                f"{min(sigma**2 / beta2, 1):.0%} of beta2. Denoisers will see stripes."
            )
    if found.corner_sigma > WARNINGS.shaded:
        warnings.append(
            f"at equal intensity, sigma is {found.corner_sigma:.1f} times as large in the "
            "corners as in the centre, and the calibration lies between. The camera has baked a "
            "lens shading correction into its raw data; switch that off if you can."
        )
    if count and len(found.steps):
        warnings += _quantisation(found.steps, count, beta1, beta2)
    return warnings


def own_noise_warnings(own: Sequence[OwnNoise]) -> list[str]:
    """One for each mean of frames, and for each scene that disagrees."""
    warnings = [
        f"scene {each.capture.scene} has up to {max(each.ratio, 1 / each.ratio):.3g} times "
        f"{'more' if each.ratio > 1 else 'less'} noise variance than scene {each.other_scene}, so "
        "it gets figures of its own. Check its shutter, read-out mode and ISO; if they differ, "
        "give it a camera name of its own in a catalog."
        if each.other_scene
        else f"{each.capture.label} has {each.ratio:.1%} of a single frame's noise variance. It is "
        "taken for a mean of several frames, and left out of the camera's figures."
        for each in own
    ]
    return list(dict.fromkeys(warnings))


def digital_gain(steps: Array, count: float) -> float:
    """The distance between codes in counts, if it is the same at all levels; else NaN."""
    sizes = steps[:, 1] / count
    return float(np.median(sizes)) if sizes.max() < WARNINGS.even_steps * sizes.min() else np.nan


def amount(intensity: float, count: float | None) -> str:
    """In words: counts, or the intensity itself for frames of floats."""
    return f"{intensity / count:.3g} counts" if count else f"{intensity:.2g}"


def _coverage(result: IsoResult) -> Iterator[str]:
    covered = result.findings.range
    (beta1, beta2), (error1, _) = result.beta.mean(axis=0), result.stderr.mean(axis=0)
    error = error1 / (beta1 + 2 * beta2) / 2
    if shortfall := result.findings.shortfall:
        yield (
            f"near intensity {shortfall[0]:.2g} the variance is only {shortfall[1]:.0%} of the "
            "calibrated line, which is too high there. The frames are not linear: look for a tone "
            "curve or a soft saturation, and use unprocessed raw files."
        )
    elif result.findings.misfit > WARNINGS.largest_misfit:
        yield (
            f"the measured variances stray from a straight line by {result.findings.misfit:.0%}"
            ": the sensor is not linear, or the frames differ in their true gain or are full of "
            "texture. Shoot a chart, or an out-of-focus scene, twice at this ISO."
        )
    elif error > WARNINGS.uncertain_sigma:
        yield (
            f"sigma is uncertain by {min(error, 1):.0%} near white: the frames have too little "
            "light or too few flat areas. Shoot a chart, or an out-of-focus scene, twice at this "
            "ISO."
        )
    elif covered and "other ISOs" not in result.origin:
        if covered[1] < WARNINGS.dim:
            yield (
                f"the frames cover only intensities up to {covered[1]:.2g}, and brighter ones are "
                "extrapolated. Add a well-exposed pair."
            )
        elif covered[0] > WARNINGS.narrow * covered[1]:
            yield (
                f"the frames cover only intensities from {covered[0]:.2g} to {covered[1]:.2g}, so "
                "beta2 is a guess. Add a much darker pair."
            )


def _quantisation(steps: Array, count: float, beta1: float, beta2: float) -> Iterator[str]:
    level, step = steps.T
    share = step**2 / 12 / noise_variance(level, beta1, beta2)
    share[step <= WARNINGS.wide_step * count] = 0
    gain, worst = digital_gain(steps, count), share.argmax()
    if gain > WARNINGS.wide_step:
        yield (
            f"codes are {gain:.3g} counts apart: the data were multiplied after conversion "
            f"(digital gain). Rounding makes up to {min(share.max(), 1):.0%} of the variance."
        )
    elif share[worst] > WARNINGS.notable_share:
        yield (
            f"codes are {step[worst] / count:.3g} counts apart near intensity {level[worst]:.2g}, "
            f"which makes {min(share[worst], 1):.0%} of the variance there. Shoot raw files "
            "without lossy compression."
        )
