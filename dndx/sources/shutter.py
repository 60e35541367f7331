"""Shutter times as cameras mark them."""

import math
from fractions import Fraction

# From 30 s downwards, a third or a half of a stop at a time.
_THIRDS = (
    "30 25 20 15 13 10 8 6 5 4 3.2 2.5 2 1.6 1.3 1 0.8 0.6 0.5 0.4 0.3 1/4 1/5 1/6 1/8 1/10 1/13 "
    "1/15 1/20 1/25 1/30 1/40 1/50 1/60 1/80 1/100 1/125 1/160 1/200 1/250 1/320 1/400 1/500 1/640 "
    "1/800 1/1000 1/1250 1/1600 1/2000 1/2500 1/3200 1/4000 1/5000 1/6400 1/8000 1/10000 1/13000 "
    "1/16000 1/20000 1/25000 1/32000"
)
_HALVES = (
    "30 20 15 10 8 6 4 3 2 1.5 1 0.7 0.5 0.3 1/4 1/6 1/8 1/10 1/15 1/20 1/30 1/45 1/60 1/90 1/125 "
    "1/180 1/250 1/350 1/500 1/750 1/1000 1/1500 1/2000 1/3000 1/4000 1/6000 1/8000 1/12000 "
    "1/16000 1/24000 1/32000"
)
MARKS = {"third": _THIRDS.split(), "half": _HALVES.split(), "full": _THIRDS.split()[::3]}
_STEPS_A_STOP = {"third": 3, "half": 2, "full": 1}


def marked_seconds(mark: str) -> float:
    return float(Fraction(mark))


def true_seconds(mark: str, steps: str) -> float:
    """Markings are rounded powers of two: 1/60 is really 1/64 s, and 30 is 32 s."""
    return float(32 * 2 ** (-MARKS[steps].index(mark) / _STEPS_A_STOP[steps]))


def marking(seconds: float) -> str:
    """A time as photographers write it.

    >>> marking(0.004), marking(0.4), marking(0.00435)
    ('1/250', '0.4', '0.00435')
    """
    is_fraction = seconds < 0.3 and math.isclose(1 / seconds, round(1 / seconds), rel_tol=1e-4)
    return f"1/{round(1 / seconds)}" if is_fraction else f"{seconds:.4g}"
