"""The thresholds of the detectors that work on a camera's measurements, under their origins.

The paper calibrates on a chart and has none of these detectors, so no value is from it.
benchmarks/calibration_accuracy.py counts their false alarms, but is not known to have tuned any.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadNoiseSettings:
    """Stripes, heavy tails and correlation in the read noise."""

    # Set by hand, on no recorded data:
    significance: float = 4  # standard errors by which stripes or tails must show
    stripes_allowed_for: float = 3  # the same, before the choice of flat patches heeds them
    stripes_sought: float = 2  # the same, before they are looked for in the reference
    lower_iso_share: float = 0.4  # of a higher ISO's row noise, and that share's error
    kurtosis_error_to_rule_out: float = 0.5  # up to which tails can be ruled out
    kurtosis_error_to_measure: float = 3  # up to which they can be measured
    lit_kurtosis_error: float = 0.2  # from texture, and from shot noise that varies
    heavy_tails: float = 1  # excess kurtosis; below it, flat patches lose under 1% of the noise
    correlated: float = 0.15  # of neighbouring pixels; texture and crosstalk stay below it


@dataclass(frozen=True)
class OwnNoiseSettings:
    """References that are means of several frames, and scenes whose noise is not their camera's."""

    # Derived, with margins set by hand: a mean of two has half of a single frame's variance.
    mean_at_same_iso: float = 0.65
    mean_within_pair: float = 0.6
    mean_at_other_iso: float = 0.3  # between two ISOs the marked gain may be wrong as well
    # Set by hand, on no recorded data:
    least_gain_within_pair: float = 0.5  # below it the pair cannot show that
    significance: float = 4  # standard errors between two scenes' variances
    suspected: float = 2  # the same, from which the noisier is left out as textured
    tolerated_ratio: float = 1.25  # of those; temperature and a bent curve stay below it
    reference_shadows: float = 0.02  # below this intensity stray light makes references differ
    fewest_points: int = 6  # above that; with fewer, all count that are
    above_darkest: float = 1.5  # this many times as bright as the darkest


@dataclass(frozen=True)
class NonlinearitySettings:
    """An octave of intensities whose variance lies far below the line."""

    # Derived:
    clear_of_clip: float = 3  # this many σ from a clip level, about 0.1% of pixels are clipped
    # Set by hand, on no recorded data:
    below_saturation: float = 0.8  # of the upper clip level, as sensors bend before it
    fewest_points: int = 4
    significance: float = 3  # standard errors
    least_share: float = 0.78  # of the line's variance


@dataclass(frozen=True)
class ModeSettings:
    """Read-out modes under one camera name that have no ISO in common."""

    # Derived:
    binned: float = 1.4  # a frame √2 times smaller both ways is nearer to binned than to whole
    # Set by hand, on no recorded data:
    same_aspect: float = 0.05  # by which the logarithms of the two ways may differ
    other_gain: float = 1.6  # a ratio of β1 per ISO that no mislabelled ISO explains
    significance: float = 3  # standard errors
    largest_gain_error: float = 0.1  # up to which equal gains show one mode


@dataclass(frozen=True)
class WarningSettings:
    """What is worth a warning. None of these changes a calibration's β."""

    # Set by hand, on no recorded data:
    uncertain_sigma: float = 0.08  # standard error of σ
    largest_misfit: float = 0.2  # scatter of the variances about their line
    other_gain: float = 0.2  # by which β1 strays from what the other ISOs predict
    notable_share: float = 0.05  # of the variance, for stripes and for rounding
    shaded: float = 1.15  # σ in the corners over that in the centre
    dim: float = 0.1  # frames with nothing brighter leave the rest to extrapolation
    narrow: float = 0.5  # the darkest level over the brightest, above which β2 is a guess
    wide_step: float = 1.1  # counts between codes
    even_steps: float = 1.15  # the largest step over the smallest, up to which it is digital gain


READ = ReadNoiseSettings()
OWN_NOISE = OwnNoiseSettings()
NONLINEARITY = NonlinearitySettings()
MODES = ModeSettings()
WARNINGS = WarningSettings()
