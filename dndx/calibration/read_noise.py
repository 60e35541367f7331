"""What read noise has beyond its variance: rows, columns and tails, from all frames of a camera."""

from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from dndx.calibration.frames import FrameMeasurement
from dndx.calibration.kernels.level_sets import Estimate, weighted_mean
from dndx.calibration.kernels.read_noise import GAUSSIAN, tukey_lambda
from dndx.calibration.settings import READ
from dndx.kernels.noise_model import noise_variance
from dndx.kernels.types import Array


def stripe_variances(
    frames: Sequence[FrameMeasurement], name: str, stacked: Collection[str]
) -> dict[int, Estimate]:
    """The variance of the `rows` or `columns` at each ISO: 0 where no frame clearly shows any.

    A pair shows the sum of its two frames' stripes, so the ISOs are solved for together. The
    frames whose digests are in `stacked` have no noise to speak of.
    """
    has_darks = {f.capture.iso for f in frames if f.dark and getattr(f.measurement, name).is_known}
    sums: dict[tuple[int, int], list[tuple[float, Estimate]]] = defaultdict(list)
    for frame in frames:
        found, iso = getattr(frame.measurement, name), frame.capture.iso
        if (
            not found.is_known
            or frame.capture.digest in stacked
            or (iso in has_darks and not frame.dark)
        ):
            continue
        other = frame.reference
        if other is None or other.digest in stacked or frame.setting == "given truths":
            sums[iso, iso].append((0, found))
        elif other.iso == iso:
            sums[iso, iso].append((0, Estimate(*np.divide(found, 1 + frame.measurement.gain**2))))
        else:
            sums[iso, other.iso].append((frame.measurement.gain**2, found))
    isos = sorted({iso for both in sums for iso in both})
    unit, shown = dict(zip(isos, np.eye(len(isos)), strict=True)), set()
    equations = []
    for (iso, lower), seen in sums.items():
        # The scenes' own stripes may be in every pair, so more pairs do not make it more certain.
        total = weighted_mean((found for _, found in seen), independent=False)
        if total.exceeds(READ.significance):
            shown.add(iso)
        share = np.average([s for s, _ in seen], weights=[found.error**-2 for _, found in seen])
        equations.append(np.append(unit[iso] + share * unit[lower], total.value) / total.error)
        if lower != iso:
            width = READ.lower_iso_share * (abs(total.value) + total.error)
            equations.append(np.append(unit[lower] - READ.lower_iso_share * unit[iso], 0) / width)
    if not equations:
        return {}
    design, target = np.hsplit(np.array(equations), [-1])
    inverse = np.linalg.pinv(design)
    values, errors = np.maximum(inverse @ target[:, 0], 0), np.linalg.norm(inverse, axis=1)
    return {
        iso: Estimate(value if iso in shown else 0.0, error)
        for iso, value, error in zip(isos, values, errors, strict=True)
    }


def tail_lambda(frames: Sequence[FrameMeasurement], beta: Array) -> float:
    """Tukey's λ of the pixels' read noise, from frames of one ISO whose pixels have this β.

    It is NaN where shot noise hides the tails.
    """
    beta1, beta2 = beta.mean(axis=0)

    def of_read_noise(frame: FrameMeasurement) -> Estimate:
        """Fourth cumulants add, and Poisson's is β1³ times the intensity."""
        found, level = frame.measurement.kurtosis, max(frame.measurement.kurtosis_level, 0)
        dilution = (noise_variance(level, beta1, beta2) / beta2) ** 2
        error = np.hypot(found.error, 0 if frame.dark else READ.lit_kurtosis_error) * dilution
        return Estimate(found.value * dilution - beta1**3 * level / beta2**2, error)

    # In a pair of two exposures, the short one's hot pixels would pass for tails.
    for setting in ("dark frames", "equal pairs", "pairs"):
        each = (of_read_noise(frame) for frame in frames if frame.setting == setting)
        found = weighted_mean(each, independent=setting == "dark frames")
        if found.exceeds(READ.significance) and found.error < READ.kurtosis_error_to_measure:
            return tukey_lambda(found.value)
        if found.error < READ.kurtosis_error_to_rule_out:
            return GAUSSIAN
    return np.nan
