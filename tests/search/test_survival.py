"""One folder through SIGKILL, SIGINT and SIGTERM to its end."""

import json
import os
import signal
import subprocess

import pytest

from benchmarks.processes import Family
from benchmarks.stores import disagreements
from tests.support import QUICK, command, stored, wait_for, write_config

pytestmark = pytest.mark.slow

TRIALS = 10


def started(config, folder, workers):
    settings = ("--set", "search.confirm=1", "--set", f"resources.max_concurrent={workers}")
    arguments = command("sweep", config, "--out", folder, "--trials", TRIALS, *settings)
    driver = subprocess.Popen(
        arguments,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    return driver, Family(driver.pid)


def test_no_signal_loses_or_repeats_a_trial(tmp_path):
    config, folder, kept = write_config(tmp_path / "a.yaml", QUICK), tmp_path / "out", []
    for number, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)):
        # The hardest case is a driver that is killed with several trials out.
        driver, family = started(config, folder, workers=2 if number == signal.SIGKILL else 1)
        wait_for(lambda f=family: f.note() or len(stored(folder)) > len(kept), driver)  # noqa: B023
        # A terminal sends Ctrl-C to the whole group.
        os.killpg(driver.pid, number) if number == signal.SIGINT else driver.send_signal(number)
        message = driver.communicate(timeout=120)[1]
        assert driver.returncode == status and len(family.members) > 5 and family.survivors() == []
        assert all(result in stored(folder) for result in kept)
        kept = stored(folder)
        if status > 0:
            assert "accum sweep" in message and "Traceback" not in message
            summary = json.loads((folder / "summary.json").read_text())
            assert (summary["trials"]["complete"], summary["finished"]) == (len(kept), False)
    driver, _ = started(config, folder, workers=1)
    assert driver.wait(300) == 0, driver.stderr.read()
    assert all(result in stored(folder) for result in kept)
    assert disagreements(folder, TRIALS) == []
