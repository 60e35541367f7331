from dndx.calibration.kernels.dark_pattern import *  # noqa: F403  # TRANSITION
from dndx.kernels.cfa import *  # noqa: F403  # TRANSITION
