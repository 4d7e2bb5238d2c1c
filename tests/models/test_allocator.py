import os
import platform
import subprocess
import sys

import pytest

# In a process of its own, since the setting lasts.
FAULTS = """
import resource
from accum.models.allocator import keep_freed_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    blocks = [bytearray(b"x") * 2**20 for _ in range(20)]
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

keep_freed_memory()
print(faults(), faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has the setting")
@pytest.mark.parametrize("users_own", [{}, {"MALLOC_TRIM_THRESHOLD_": "0"}], ids=str)
def test_freed_memory_is_used_again_unless_the_user_says_otherwise(users_own):
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    printed = subprocess.check_output([sys.executable, "-c", FAULTS], env=plain | users_own)
    first, again = map(int, printed.split())
    assert (again < first / 10) == (not users_own)
