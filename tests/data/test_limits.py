"""Input that is too large for the memory, and a cache that cannot be written."""

import gzip
import subprocess
import sys

import pytest

import accum
from tests.blobs import blobs, run

LIMITED = """
import resource, sys, psutil, accum, accum.data.loading
room = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (room, room))
try:
    accum.load_dataset(accum.load_config({"data": {"path": sys.argv[1]}}).data)
except accum.InputError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce ulimit -v")
@pytest.mark.parametrize("megabytes", [60, 1000])
def test_a_small_file_that_unpacks_past_ulimit_is_refused(megabytes, tmp_path):
    piece = gzip.compress(b"1,2,3,4,0\n" * 10**5)
    (file := tmp_path / "t.csv.gz").write_bytes(
        gzip.compress(b"a,b,c,d,label\n") + piece * megabytes
    )
    done = subprocess.run([sys.executable, "-c", LIMITED, file], capture_output=True, text=True)
    assert "memory that accum may use here" in done.stdout, done.stderr


def test_a_cache_that_cannot_be_written_names_its_variable(tmp_path, monkeypatch):
    (file := tmp_path / "file").touch()
    monkeypatch.setenv("ACCUM_CACHE", str(file / "cache"))
    with pytest.raises(accum.InputError, match="set ACCUM_CACHE"):
        run(data=blobs())
