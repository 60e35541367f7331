from dndx.kernels.metrics import *  # noqa: F403  # TRANSITION
