"""cluster/slurm.sh under real Slurm."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from accum.store.folder import Folder
from tests.support import ROOT, needs, stored


@pytest.mark.slow
def test_two_jobs_share_their_nodes_and_one_resumes_after_its_time_limit(tmp_path):
    needs(shutil.which("slurmd") and os.geteuid() == 0, "Slurm, which only root may start,")
    apart = "unshare", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"
    command = [*apart, sys.executable, "-m", "tests.runtime.slurm", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    logs = "\n".join(log.read_text()[-3000:] for log in tmp_path.glob("*/*.log"))
    assert done.returncode == 0, done.stderr + logs
    found = json.loads(done.stdout)
    assert found["nodes"] == 4  # each job's two trials ran at once, on its head and on its worker
    assert (found["at the limit"], found["resumed"], found["other"]) == (143, 0, 0), logs
    (saved,) = found["saved"]
    assert saved in stored(tmp_path / "first/out")
    for name in ("first", "other"):
        assert Folder(tmp_path / name / "out").summary()["trials"]["complete"] == 2
