"""Fast paths are checked on the device that is to take them."""

import json
import subprocess
import sys

import pytest

from accum.models.gradients.basic import FastPath
from tests.support import ROOT

ALL = [path.name for path in FastPath]


@pytest.fixture(scope="module")
def done():
    command = [sys.executable, "-m", "tests.models.user.on_device"]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return finished


@pytest.fixture(scope="module")
def seen(done):
    return json.loads(done.stdout)


@pytest.mark.slow
def test_a_path_that_is_wrong_only_on_the_device_is_not_taken_there(seen, done):
    assert seen["gap"] == 0
    assert seen["device"] == ["CLOSED_FORMS"]
    assert "On pretend:0, splitting a large batch" in done.stderr


def test_the_cpu_keeps_its_paths_and_the_cache_its_key(seen):
    assert (seen["cpu"], seen["care"]) == (ALL, [])


def test_a_sound_model_keeps_its_paths_on_the_device(seen):
    assert seen["plain"] == ALL


def test_the_check_runs_once_and_disturbs_no_generator(seen):
    assert seen["others"] == [seen["device"]] * 2 and seen["passes for the others"] == 0
    assert seen["undisturbed"]
