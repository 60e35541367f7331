"""The thresholds of calibration's detectors, with where each comes from.

The paper calibrates on a chart and has none of these detectors, so no value is from the paper.

- "Derived" follows from the reason that is given with it.
- "By hand" was chosen on the simulator and a few real cameras. No benchmark is known to have tuned
  it. benchmarks/calibration_accuracy.py counts the false alarms of the values as they stand.

A change that alters a result needs a new number in `dndx.revisions`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class BlackLevelSettings:
    """An offset of the black level."""

    significance: float = 4  # By hand: standard errors of a pair's offset.
    # By hand: above this gain both frames' offsets show alike, and only their difference is known.
    largest_gain: float = 0.7
    # By hand: a margin further from black than this is not covered, or holds no pixels.
    farthest_covered: float = 0.02
    # By hand: only sensors that count photons have less read noise, in electrons. A curve that
    # needs less lies on a wrong black level.
    least_read_electrons: float = 0.5


@dataclass(frozen=True)
class HotPixelSettings:
    """Hot pixels in the mean of dark frames."""

    # By hand: a hot pixel lies this many times as far above the median as the brightest 1% do,
    factor: float = 4
    least_excess: float = 0.002  # By hand: and by an intensity that can be seen.


@dataclass(frozen=True)
class ReadNoiseSettings:
    """Stripes, heavy tails and correlation in the read noise."""

    significance: float = 4  # By hand: standard errors by which stripes or tails must show.
    # By hand: standard errors from which a pair's stripes are allowed for in choosing flat
    # patches, and from which they are looked for in its reference.
    stripes_allowed_for: float = 3
    stripes_sought: float = 2
    # By hand: a lower ISO has no more row noise than a higher one. This is its share, and that
    # share's error.
    lower_iso_share: float = 0.4
    # By hand: errors of the kurtosis up to which tails can be ruled out, and be measured.
    kurtosis_error_to_rule_out: float = 0.5
    kurtosis_error_to_measure: float = 3
    lit_kurtosis_error: float = 0.2  # By hand: from texture, and from shot noise that varies.
    # By hand: below this excess kurtosis, choosing flat patches loses under 1% of the noise.
    heavy_tails: float = 1
    correlated: float = 0.15  # By hand: of neighbouring pixels. Texture and crosstalk stay below.


@dataclass(frozen=True)
class OutlierSettings:
    """References that are means of several frames, and scenes whose noise is not their camera's."""

    significance: float = 4  # By hand: standard errors between two scenes' variances.
    tolerated_ratio: float = 1.25  # By hand: temperature and a bent curve stay below it.
    # By hand: below this intensity stray light makes references differ. With fewer than
    # `fewest_points` above it, all count that are `above_darkest` times as bright as the darkest.
    reference_shadows: float = 0.02
    fewest_points: int = 6
    above_darkest: float = 1.5
    # The share of a single frame's variance below which a reference is a mean. Derived: a mean of
    # two has 0.5. The margins are by hand; between two ISOs the marked gain may be wrong as well.
    mean_at_same_iso: float = 0.65
    mean_at_other_iso: float = 0.3
    # By hand: within one pair, the share of what the ISOs predict, and the gain that it needs.
    mean_within_pair: float = 0.6
    least_gain_within_pair: float = 0.5


@dataclass(frozen=True)
class NonlinearitySettings:
    """An octave of intensities whose variance lies far below the line."""

    clear_of_clip: float = 3  # Derived: this many σ from a clip level, 0.1% of pixels are clipped.
    below_saturation: float = 0.8  # By hand: of the upper clip level, as sensors bend before it.
    fewest_points: int = 4  # By hand.
    significance: float = 3  # By hand: standard errors.
    least_share: float = 0.78  # By hand: of the line's variance.


@dataclass(frozen=True)
class ModeSettings:
    """Read-out modes under one camera name that have no ISO in common."""

    # Derived: a frame this many times smaller both ways is nearer to binned by 2 than to whole.
    binned: float = 1.4
    same_aspect: float = 0.05  # By hand: the logarithms of the two ways differ by no more.
    other_gain: float = 1.6  # By hand: a ratio of β1 per ISO that no mislabelled ISO explains.
    significance: float = 3  # By hand: standard errors.
    largest_gain_error: float = 0.1  # By hand: up to which equal gains show one mode.


@dataclass(frozen=True)
class WarningSettings:
    """What is worth a warning. All are by hand, and none changes a result."""

    uncertain_sigma: float = 0.08  # standard error of σ
    largest_misfit: float = 0.2  # scatter of the variances about their line
    other_gain: float = 0.2  # by which β1 strays from what the other ISOs predict
    notable_share: float = 0.05  # of the variance, for stripes and for rounding
    notable_pattern: float = 0.4  # of the read noise
    shaded: float = 1.15  # σ in the corners over that in the centre
    beta2_error: float = 0.2  # that a wrong black level may cause without a word
    visible_counts: float = 2  # of an offset, even where β2 hardly depends on it
    dim: float = 0.1  # frames with nothing brighter leave the rest to extrapolation
    narrow: float = 0.5  # the darkest level over the brightest, above which β2 is a guess
    wide_step: float = 1.1  # counts between codes
    even_steps: float = 1.15  # the largest step over the smallest, up to which it is digital gain


BLACK_LEVEL = BlackLevelSettings()
HOT_PIXELS = HotPixelSettings()
READ = ReadNoiseSettings()
OUTLIERS = OutlierSettings()
NONLINEARITY = NonlinearitySettings()
MODES = ModeSettings()
WARNINGS = WarningSettings()
