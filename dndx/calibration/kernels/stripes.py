from dndx.calibration.kernels.read_noise import *  # noqa: F403  # TRANSITION
