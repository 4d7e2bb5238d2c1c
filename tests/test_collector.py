import subprocess
import sys

# In a process of its own, since the tests' collector is frozen.
CHECK = """
import gc, weakref
from accum.collector import importing

class Circle:
    def __init__(self):
        self.me = self

with importing():
    assert not gc.isenabled()
    garbage = weakref.ref(Circle())
gc.collect()
assert gc.isenabled() and garbage() is None

gc.disable()
with importing():
    pass
assert not gc.isenabled()

gc.enable()
gc.freeze()
with importing():
    pass
assert gc.isenabled() and gc.get_freeze_count()
"""


def test_importing_leaves_the_collector_as_the_caller_had_it():
    subprocess.run([sys.executable, "-c", CHECK], check=True)
