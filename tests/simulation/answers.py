"""The true answer that the simulator writes beside a frame."""

import numpy as np


def read_arrays(out, scene, name):
    """A frame's `latent` image and, if it has them, its masks `moved`, `hot` and `dead`."""
    with np.load(out / scene / f"{name}.answer.npz") as arrays:
        return dict(arrays)
