"""The revision of each kind of result. A store makes again what an older revision made.

Raise a number when the same inputs would give another result. tests/test_revisions.py pins one
small result for each, and fails if that changes while its number does not.
"""

CAPTURES = 3  # a file's counts, levels and labels
MEASUREMENTS = 6  # what a pair, a frame or a set of dark frames shows of the noise
CALIBRATION = 7  # a camera's noise, from its measurements
DEFECTS = 2
DARK_PATTERNS = 2
TRUTH = 5
SCORES = 1
