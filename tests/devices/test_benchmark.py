"""The program that checks a GPU runs to its end, so that no time on a real one is lost."""

import json
import subprocess
import sys

import pytest

from benchmarks.gpu.__main__ import PARTS
from tests.support import ROOT


@pytest.mark.slow
def test_every_part_runs_shrunk_on_the_cpu(tmp_path):
    options = "--device", "cpu", "--shrunk", "--out", tmp_path / "gpu.json"
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.gpu", *options], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    figures = json.loads((tmp_path / "gpu.json").read_text())
    assert figures.keys() == {"machine", *PARTS}
    assert figures["agreement"]["summary"]["repeat_to_the_bit"] == 3
    assert figures["table-6"]["seed 201, clean trigger"].keys() == {"1", "2"}
    assert "fits in no device's memory" in figures["sweep"]["out_of_memory"]["errors"][0]
    assert figures["trials"]["1 at once"]["trials_an_hour"] > 0
