"""The guided filter beside OpenCV's, and the shift estimate beside scikit-image's, on one thread.

Usage: kernels.py
"""

import time

import cv2
import numpy as np
import xarray as xr
from skimage.registration import phase_cross_correlation
from threadpoolctl import threadpool_limits

import dndx
from dndx.simulation.options import Changes
from dndx.simulation.pair import simulate_pair

SHIFT = (3.37, -5.62)


def best_of_three(function):
    """The least CPU time after a first call that compiles, and the result."""
    result, seconds = function(), []
    for _ in range(3):
        start = time.process_time()
        function()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def guided_filter(guide, source, radius, eps):
    planes = (xr.DataArray(plane, dims=("y", "x")) for plane in (guide, source))
    return dndx.guided_filter(*planes, radius=radius, eps=eps).compute(scheduler="sync")


def main():
    cv2.setNumThreads(1)
    pair = simulate_pair(shape=(4912, 7360), changes=Changes(shift=SHIFT))
    guide, source = pair.reference[1], pair.noisy[1]
    filters = {"dndx": guided_filter, "OpenCV": cv2.ximgproc.guidedFilter}
    for name, function in filters.items():
        seconds, _ = best_of_three(lambda function=function: function(guide, source, 40, 0.01))
        print(f"guided filter, {name:13}{seconds / guide.size * 1e9:6.1f} ns a pixel")

    frames = pair.to_dataset()

    def ours():
        found = dndx.estimate_shift(frames.reference, frames.noisy).compute(scheduler="sync")
        return np.array([found.shift_y, found.shift_x])

    def theirs():
        grey = pair.noisy.mean(axis=0), pair.reference.mean(axis=0)
        return 2 * phase_cross_correlation(*grey, upsample_factor=100)[0]

    for name, function in {"dndx": ours, "scikit-image": theirs}.items():
        seconds, shift = best_of_three(function)
        error = np.abs(shift - SHIFT).max()
        print(f"shift, {name:21}{seconds:6.2f} s a pair, off by {error:.3f} pixels")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
