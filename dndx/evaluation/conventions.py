"""The rules by which a result is scored: those of five papers, and variations of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any, Self

from dndx import revisions
from dndx.capture import Capture
from dndx.errors import UsageError
from dndx.evaluation import correction

_DATA_SETS = ("dnd", "sid", "eld", "pmn", "sidd")
_LOW_LIGHT = ("sid", "eld", "pmn")
_ON_SID = ("sid", "pmn")
_VARIATIONS = ("amplify", "keep-below-black", "whole-frame", "crops")
_HIGHEST_SID_RATIO = 300.0
_RATIO_DIGITS = 4  # files hold exposure times as rounded fractions, and equal ratios must be equal


@dataclass(frozen=True)
class Convention:
    """Scores are stored, opened and compared under one convention at a time.

    >>> Convention.of("sid", keep_below_black=True).name
    'sid+keep-below-black'
    >>> Convention.of("dnd+amplify") == Convention.of(amplify=True)
    True
    """

    data_set: str = "dnd"
    amplify: bool = False
    keep_below_black: bool = False
    whole_frame: bool = False

    @classmethod
    def of(
        cls,
        name: str = "dnd",
        *,
        amplify: bool = False,
        keep_below_black: bool = False,
        whole_frame: bool | None = None,
    ) -> Self:
        """From a data set's name or any `name` that a table shows, and further variations."""
        data_set, *variations = str(name).lower().split("+")
        if data_set not in _DATA_SETS or not set(variations) <= set(_VARIATIONS):
            raise UsageError(
                f"There is no convention {name!r}. Choose among {', '.join(_DATA_SETS)}, with "
                f"any of +{', +'.join(_VARIATIONS)}."
            )
        if whole_frame is None:
            whole_frame = "whole-frame" in variations or (
                data_set != "dnd" and "crops" not in variations
            )
        return cls(
            data_set,
            amplify=bool(amplify) or data_set in _LOW_LIGHT or "amplify" in variations,
            keep_below_black=bool(keep_below_black) or "keep-below-black" in variations,
            whole_frame=bool(whole_frame),
        )

    @property
    def name(self) -> str:
        """The data set's, and what differs from its convention."""
        usual = Convention.of(self.data_set)
        differs = (
            self.amplify and not usual.amplify,
            self.keep_below_black,
            self.whole_frame and not usual.whole_frame,
            usual.whole_frame and not self.whole_frame,
        )
        named = (word for word, holds in zip(_VARIATIONS, differs, strict=True) if holds)
        return "+".join([self.data_set, *named])

    @property
    def pools_channels(self) -> bool:
        """Whether the PSNR is that of one mean squared error over all channels."""
        return self.data_set != "dnd"

    @property
    def fits_brightness(self) -> bool:
        """Whether a result is first scaled to the truth's brightness."""
        return self.data_set in ("eld", "pmn")

    @property
    def has_uniform_ssim(self) -> bool:
        """Whether SSIM is scikit-image's default, and not that with a Gaussian window."""
        return self.data_set in ("pmn", "sidd")

    @property
    def scores_mosaic(self) -> bool:
        """Whether the raw SSIM is that of the mosaic, and not the mean over its planes."""
        return self.data_set == "sidd"

    @property
    def splits(self) -> tuple[str, ...]:
        """Those that are scored, unless others are asked for."""
        return ("test", "val") if self.data_set == "pmn" else ("test",)

    def lists(self, noisy: Capture) -> bool:
        """Whether the paper scores this frame. Of a burst in SID, they take only the first."""
        return (
            self.data_set not in _ON_SID or noisy.details.dataset != "SID" or "_00_" in noisy.name
        )

    def exposure_ratio(self, noisy: Capture, references: Sequence[Capture], gain: float) -> float:
        """How much brighter the references were exposed than the noisy frame.

        Where a file does not tell its exposure time, the measured `gain` from the references to
        the noisy frame stands in.
        """
        times = [frame.exposure_time or 0 for frame in references]
        if not (noisy.exposure_time and times and all(times)):
            ratio = 1 / gain if gain > 0 else 1.0
        elif self.data_set in _ON_SID:
            ratio = median(times) / noisy.exposure_time
        else:
            exposures = (time * frame.iso for time, frame in zip(times, references, strict=True))
            ratio = median(exposures) / (noisy.exposure_time * noisy.iso)
        if self.data_set in _ON_SID:
            ratio = min(ratio, _HIGHEST_SID_RATIO)
        return float(f"{ratio:.{_RATIO_DIGITS}g}")

    def describe(self) -> dict[str, Any]:
        """In words. They are stored with the scores, and are the attributes of their dataset."""
        parts = "frames" if self.whole_frame else "crops"
        words: dict[str, Any] = {
            "convention": self.name,
            "revision": revisions.SCORES,
            "range": "input, result and truth are clipped to [0, 1]; the peak is 1; nothing is "
            "rounded",
            "averaging": "per channel on valid pixels, then the mean over channels, then over "
            + parts,
            "psnr": "-10 log10(MSE), at most 144.5 dB, which is the resolution of float32",
            "ssim": "Gaussian window of 11 x 11 and sigma 1.5 on valid pixels, K1 0.01, K2 0.03, "
            "population covariance, no border of 5 pixels",
            "psnr_corrected": correction.DEFINITION,
            "srgb": "white balance, clip, linear demosaicing, colour matrix, clip, power 1/2.2; "
            "scored where every raw pixel that takes part is valid and inside the crop",
            "vst": "generalised Anscombe, scaled to [0, 1]; closed-form unbiased inverse",
        }
        if self.amplify:
            ratio = "exposure times, at most 300" if self.data_set in _ON_SID else "ISO x time"
            words["amplification"] = f"input and truth are first multiplied by the ratio of {ratio}"
        if self.keep_below_black:
            words["range"] += "; but the denoiser's raw input keeps its values below 0"
        if self.pools_channels:
            words["averaging"] = (
                "one MSE over the valid pixels of all channels, and SSIM per channel; then the "
                f"mean over {parts}"
            )
        if self.has_uniform_ssim:
            words["ssim"] = (
                "uniform window of 7 x 7 on valid pixels, K1 0.01, K2 0.03, sample covariance, no "
                "border of 3 pixels"
            )
        if self.scores_mosaic:
            words["averaging"] = f"one MSE and one SSIM of the mosaic; then the mean over {parts}"
        if self.fits_brightness:
            words["brightness"] = (
                "the clipped result p is multiplied by sum(p g) / sum(p p) over the valid pixels "
                "where the truth g is below 1, and clipped again"
            )
        return words


DND = Convention()
