"""Everything runs on a device that is not the CPU, to the CPU's results."""

import json
import math
import subprocess
import sys

import pytest

from tests.devices.cases import CASES
from tests.support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pretend")
    subprocess.run([sys.executable, "-m", "tests.devices.runs", folder], cwd=ROOT, check=True)
    return json.loads((folder / "runs.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_the_device_gives_the_cpus_results(name, runs):
    for run in runs[name]:
        assert "error" not in run, run["error"]
    on_cpu, on_device = runs[name]
    assert on_cpu["outcome"]["points"][-1]["step"] > 0 and all(
        map(math.isfinite, on_cpu["weights"])
    )
    assert on_device["outcome"] == on_cpu["outcome"]
    rounding = 1e-6 if name == "ResNet" else 0  # its weights differ in their last bit
    assert on_device["weights"] == pytest.approx(on_cpu["weights"], rel=0, abs=rounding)


def test_a_tensor_that_was_not_moved_is_caught(runs):
    assert "Expected all tensors to be on the same device" in runs["missing move"]["error"]


def test_a_joint_attack_does_not_depend_on_what_ran_before(runs):
    assert runs["joint again"] == runs["joint"][1]
    assert runs["backward on this thread"] == {"by default": False, "in accum": True}


def test_the_public_guard_takes_its_examples_to_the_models_device(runs):
    assert runs["guard"] == [pytest.approx(100 * (0.05 / 48) ** (1 / 200))] * 2


def test_the_doctors_round_runs_on_the_device(runs):
    assert runs["doctor"] == 0
