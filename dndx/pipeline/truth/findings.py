"""What ingest and calibration found that bears on a pair, and so stays with it."""

from collections.abc import Iterator

import numpy as np

from dndx.calibration.records import CameraNoise
from dndx.calibration.settings import READ, WARNINGS
from dndx.capture import Capture
from dndx.kernels.noise_model import noise_variance
from dndx.sources.inspection.white_level import may_have_fewer_bits
from dndx.sources.pairing import Pair
from dndx.truth.summary import Finding

# Words of the warnings after which a pair is at best fair: on the colour filter, and on denoising.
_GRAVE_WARNINGS = ("State the true layout", "says that it was denoised")
_VERY_UNCERTAIN = 0.2  # the standard error of σ, at the noisy frame's mean intensity


def earlier_findings(pair: Pair, camera: CameraNoise) -> list[Finding]:
    """They quote no figure of the calibration, which every new frame would change."""
    frames = {text: "A reference" for frame in pair.references for text in frame.details.warnings}
    frames |= dict.fromkeys(pair.noisy.details.warnings, "The noisy frame")
    findings: list[Finding] = [
        ("fair" if any(words in text for words in _GRAVE_WARNINGS) else "good", f"{frame} {text}")
        for text, frame in frames.items()
    ]
    if all(map(may_have_fewer_bits, (pair.noisy, *pair.references))):
        advice = "Each bit that the sensor lacks adds 6 dB to every PSNR. State its white_level."
        findings.append(
            ("fair", f"The white level is a guess, as no frame comes near it. {advice}")
        )
    findings += _of_calibration(pair.noisy, camera)
    isos = {frame.iso for frame in (pair.noisy, *pair.references)} & set(camera.isos)
    if any(camera.findings_at(iso).shortfall for iso in isos):
        advice = "Look for a gamma or tone curve, and use unprocessed raw files."
        findings.append(("fair", f"The frames' noise does not follow a straight line. {advice}"))
    return findings


def _of_calibration(noisy: Capture, camera: CameraNoise) -> Iterator[Finding]:
    if noisy.iso not in camera.isos:
        return
    row, level = list(camera.isos).index(noisy.iso), max(noisy.details.level or 0, 0)
    error = np.hypot(camera.beta1_stderr[row] * level, camera.beta2_stderr[row]).mean()
    variance = noise_variance(level, *camera.of(noisy).T).mean()
    found = camera.findings_at(noisy.iso)
    # Where the level itself was measured, the errors of β1 and β2 cancel.
    is_measured = (points := found.points) and np.any(
        (np.abs(points.level - level) < level / 2) & (points.error < _VERY_UNCERTAIN)
    )
    remedy = "Shoot a chart, or an out-of-focus scene, twice at this ISO."
    if camera.origin[row].endswith("assumed"):
        yield "fair", f"The noise of this ISO is assumed, since no frame shows it. {remedy}"
    elif error / 2 > _VERY_UNCERTAIN * variance and not is_measured:
        yield "fair", f"The noise of this ISO is very uncertain. {remedy}"
    if abs(found.correlation) > READ.correlated:
        yield (
            "fair",
            "Neighbouring pixels share their noise at this ISO, so the camera filters its raw "
            "data. Switch its noise reduction off.",
        )
    if found.corner_sigma > WARNINGS.shaded:
        yield (
            "fair",
            "At this ISO sigma is too low in the corners and too high in the centre, as the camera "
            "corrects lens shading in its raw data.",
        )
