"""Fill Numba's cache from a process of its own.

Compiling is half of a first demo's work, and one process compiles on one core only. This one
starts on the later stages' kernels while the cluster is busy with the earlier ones.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Its failure does no harm, for the workers compile whatever they do not find."""
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()


def _compile() -> None:
    # Imported here, so that the parent does not pay for them before it has started this process.
    import numpy as np

    from dndx import denoisers
    from dndx.graphs.reductions import FramePair
    from dndx.kernels.motion import Motion
    from dndx.simulation.options import Changes
    from dndx.simulation.pair import simulate_pair
    from dndx.truth.methods import PairInputs
    from dndx.validation.trial import InMemoryFrame, truths_in_memory

    shape = (96, 96)
    pair = simulate_pair(shape=shape, changes=Changes())
    planes = InMemoryFrame(pair.reference), InMemoryFrame(pair.noisy)
    clip = np.tile(np.array(pair.sensor.clip, np.float32), (len(pair.noisy), 1))
    # A known motion puts off the alignment, which calibration compiles meanwhile.
    frames = FramePair(*planes, pair.sensor.colour_filter, clip, clip, Motion([0, 0], shape))
    truths_in_memory(PairInputs(frames, pair.noise, pair.reference_noise), ["matched"])
    denoisers.get("bm3d")(pair.noisy[0], {"a": 0.0, "b": 1e-4, "sigma": 0.01})


if __name__ == "__main__":
    _compile()
