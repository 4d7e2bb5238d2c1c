"""Keeps the C library from returning each pass's activations to the system.

It would ask for them again in the next pass, and pay a page fault for every 4 kB.
"""

import ctypes
import os
import platform
from functools import cache

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
LARGEST_KEPT = 32 * 2**20  # bytes; keeping larger blocks would fragment the heap
MOST_KEPT = 512 * 2**20


@cache
def keep_freed_memory() -> None:
    """For the rest of the process, with glibc, unless the user has tuned its allocator."""
    tuned = "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or any(
        f"MALLOC_{name}_THRESHOLD_" in os.environ for name in ("MMAP", "TRIM")
    )
    if platform.libc_ver()[0] == "glibc" and not tuned:
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_THRESHOLD, LARGEST_KEPT)
        libc.mallopt(M_TRIM_THRESHOLD, MOST_KEPT)
