from dndx.calibration.kernels.variance_curve import *  # noqa: F403  # TRANSITION
