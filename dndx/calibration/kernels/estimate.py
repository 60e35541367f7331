"""A measured number with its standard error."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    value: float
    error: float

    @property
    def is_known(self) -> bool:
        return bool(np.isfinite(self.value) and self.error > 0)

    def exceeds(self, errors: float) -> bool:
        """Whether it lies above 0 by this many standard errors."""
        return self.is_known and self.value > errors * self.error


UNKNOWN = Estimate(np.nan, np.nan)


def weighted_mean(estimates: Iterable[Estimate], *, independent: bool = True) -> Estimate:
    """By inverse variance. Errors that are not `independent` do not average out."""
    known = np.array([estimate for estimate in estimates if estimate.is_known])
    if not len(known):
        return UNKNOWN
    values, errors = known.T
    weight = errors**-2
    total = weight.sum() if independent else weight.max()
    return Estimate(float(weight @ values / weight.sum()), float(total**-0.5))
