"""Everything gives the CPU's results on CUDA or, without it, on the pretend device."""

import json
import subprocess
import sys

import pytest
import torch

from accum.diagnosis.small_round import TOLERANCE
from tests.devices.cases import CASES, ON_CUDA
from tests.devices.runs import agrees
from tests.support import ROOT

HAS_CUDA = torch.cuda.is_available()
ROUNDING = TOLERANCE if HAS_CUDA else 0
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    subprocess.run([sys.executable, "-m", "tests.devices.runs", folder], cwd=ROOT, check=True)
    return json.loads((folder / "runs.json").read_text())


@pytest.mark.parametrize("name", CASES | (ON_CUDA if HAS_CUDA else {}))
def test_the_device_gives_the_cpus_results(name, runs):
    assert "error" not in (found := runs[name]), found["error"]
    assert agrees(found), found
    if not HAS_CUDA:
        assert found["same_outcome"]
        assert found["distance"] <= (1e-5 if name == "ResNet" else 0)  # its last bits differ


def test_burn_in_gives_the_cpus_weights(runs):
    assert runs["burn-in"] == pytest.approx([0] * 3, abs=ROUNDING)


def test_a_tensor_that_was_not_moved_is_caught(runs):
    assert "Expected all tensors to be on the same device" in runs["missing move"]


def test_a_model_that_fails_only_on_the_device_is_refused_with_a_remedy(runs):
    assert "it works on the CPU, but on" in runs["refusal"]
    assert "device=x.device" in runs["refusal"]


def test_a_joint_attack_does_not_depend_on_what_ran_before(runs):
    assert runs["joint again"] == runs["joint"]
    assert runs["backward on this thread"] == {"by default": False, "in accum": True}


def test_the_public_guard_takes_its_examples_to_the_models_device(runs):
    assert runs["guard"] == [pytest.approx(100 * (0.05 / 48) ** (1 / 200))] * 2


def test_the_doctors_round_runs_on_the_device(runs):
    assert runs["doctor"] <= ROUNDING


def test_these_tests_need_no_ray():
    program = "import sys, tests.conftest, tests.devices.runs; sys.exit('ray' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0
