from dndx.calibration.kernels.patches import diagonal_detail as diagonal_detail  # TRANSITION
from dndx.calibration.kernels.read_noise import *  # noqa: F403  # TRANSITION
