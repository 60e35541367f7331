from dndx.calibration.kernels.level_sets import *  # noqa: F403  # TRANSITION
