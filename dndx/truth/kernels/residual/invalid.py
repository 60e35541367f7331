from dndx.truth.kernels.residual.bad_pixels import *  # noqa: F403  # TRANSITION
