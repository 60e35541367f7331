from dndx.kernels.noise_model import *  # noqa: F403  # TRANSITION
