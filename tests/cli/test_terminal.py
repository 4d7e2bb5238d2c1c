import os
import pty
import subprocess
from contextlib import suppress

import pytest

import accum
from accum.cli.results import show_sweep
from accum.evaluation.records import Finding
from accum.evaluation.summary import summarise
from tests.support import TINY, Invented, accum_here, command, outcome, point, write_config


@pytest.mark.slow
def test_a_terminal_gets_progress_bars(tmp_path):
    config = write_config(tmp_path / "a.yaml", TINY | {"seed": 77})
    reader, terminal = pty.openpty()
    with subprocess.Popen(
        command("run", config), stdout=terminal, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):
            while chunk := os.read(reader, 4096):
                shown += chunk
    assert process.returncode == 0
    assert all(part in shown.decode() for part in ("burn-in", "━", "4/4", "net_drop"))


def test_presets_are_listed_and_printed():
    assert {"quickstart", "online-quickstart"} < set(accum_here("presets").stdout.splitlines())
    assert "mnist-5k" in accum_here("presets", "quickstart").stdout


def test_in_a_terminal_each_preset_says_what_it_is_for():
    reader, terminal = pty.openpty()
    subprocess.run(command("presets"), stdout=terminal, check=True)
    lines = dict(line.split(None, 1) for line in os.read(reader, 9999).decode().splitlines())
    assert list(lines) == accum.presets() and lines["paper-mnist"].startswith("Table 5: federated")


def test_help_names_every_command():
    done = accum_here("--help")
    assert done.returncode == 0
    commands = ("audit", "sweep", "run", "check", "doctor", "presets", "report", "ui")
    assert all(name in done.stdout for name in commands)


def test_a_sweep_prints_the_warnings_that_a_defence_is_overrated_and_counts_the_rest(
    capsys, tmp_path
):
    name = "[red]a\x1b[2J:smile:"
    sweep = Invented(search__cases={name: {}}).trial(outcome(point()), case=name)
    summary = summarise(sweep.manifest, sweep.board)
    summary.warnings = [
        Finding("coast", 1, "Coast.", "attack"),
        Finding("same_drop", 1, "Same.", "either"),
        Finding("edge", 1, "Edge."),
        Finding("weak_attack", 1, "Weak."),
        Finding("too_few_steps", 1, "Short."),
    ]
    show_sweep(summary, tmp_path)
    out = capsys.readouterr().out
    assert (
        "warning: Weak.\nwarning: Short.\nwarning: Edge.\n"
        "The report and summary.json have 2 more warnings: same_drop, coast.\n"
    ) in out
    assert out.count("warning:") == 3 and "\x1b" not in out
    assert ["[red]a?[2J:smile:", "1", "40.0"] in [line.split() for line in out.splitlines()]
