"""How much memory this process may use."""

import sys
from pathlib import Path

import psutil

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory() -> int:
    """The machine's bytes, or fewer in a container or under ``ulimit -v``."""
    texts = [path.read_text().strip() for path in map(Path, CONTAINER_LIMITS) if path.is_file()]
    limits = [psutil.virtual_memory().total, *(int(text) for text in texts if text.isdigit())]
    if sys.platform == "linux":
        process = psutil.Process()
        if (most := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(max(0, most - process.memory_info().vms))  # libraries take gigabytes
    return min(limits)
