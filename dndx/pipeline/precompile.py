"""Fill Numba's cache from a process of its own.

Compiling is most of a first run's work, and one process compiles on one core only. This one
starts on the last steps' kernels while the workers are busy with the first.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from dndx.kernels.compile import on_compiling


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """As soon as a kernel turns out to be missing. A failure does no harm, for the workers compile
    whatever they do not find."""

    def start() -> None:
        command = [sys.executable, "-P", "-m", __name__]
        process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(process.terminate)

    with ExitStack() as stack:
        on_compiling.append(start)
        stack.callback(on_compiling.remove, start)
        yield


def _compile_last_steps() -> None:
    """The longest first, and then against the order in which a pair needs them."""
    # Imported here, so that the command does not pay for them.
    import numpy as np

    from dndx.truth.kernels.residual.cell_sums import cell_sums

    planes, flags = np.ones((1, 16, 16), np.float32), np.zeros((1, 16, 16), np.uint8)
    noise, clip = np.ones((1, 2)), np.array([[0, 2]], np.float32)
    sums = cell_sums(planes, planes, flags, noise, 4, 1, is_noisy=False)

    from dndx.truth.kernels.residual.bad_pixels import fill_invalid
    from dndx.truth.kernels.residual.illumination import fit_illumination
    from dndx.truth.kernels.residual.statistics import ResidualSums
    from dndx.truth.kernels.residual.truth_error import error_cells

    error_cells(planes, planes, flags, noise, clip)
    ResidualSums.of(planes, planes, flags, noise)
    fill_invalid(planes[0], planes[0], flags[0], noise[0], 2.0)
    fit_illumination(sums.channels, np.ones(sums.grey.shape[1:], bool), 4, (1, 1))


def _compile_the_rest() -> None:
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
    _compile_last_steps()
    _compile_the_rest()
