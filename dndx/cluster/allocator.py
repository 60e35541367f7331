"""Let the workers of a user's cluster keep a little of the memory that they free.

By dask's default, glibc hands back every freed array, and the next one faults its pages in again.
That takes as long as the work on it.
"""

import ctypes
import os
import platform

_DASKS_DEFAULT = "65536"
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """As much as glibc would if left alone. Any other setting of the user's stays."""
    is_default = os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_DEFAULT
    is_default &= "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if is_default and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 64 * 2**20)
