"""Runs the shell commands of docs/tutorial.md, with a shrunk audit."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, needs

pytestmark = pytest.mark.slow

EXAMPLES = ROOT / "docs" / "examples"
PAGE = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
# Of two --defences, the last counts.
SHRUNK = """
BRIEF="--set search.confirm=2 --set resources.max_concurrent=1"
python() { "$PYTHON" "$@"; }
accum() {
    if [ "$1" = audit ]; then set -- "$@" --defences none $BRIEF; fi
    python -P -m accum "$@"
}
"""


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_page_shows_the_config_that_it_runs():
    assert blocks("yaml") == [(EXAMPLES / "sensors.yaml").read_text("utf-8")]


def test_the_commands_lead_from_the_stand_ins_to_the_files_of_a_paper(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "docs" / "examples")
    done = subprocess.run(
        [needs(shutil.which("bash"), "bash"), "-ec", "".join([SHRUNK, *blocks("sh")])],
        cwd=tmp_path,
        env=os.environ | {"PYTHON": sys.executable},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr

    work = tmp_path / "runs" / "tutorial"
    audit = json.loads((work / "runs" / "sensors-audit" / "audit.json").read_text("utf-8"))
    (none,) = audit["defences"]
    assert audit["model"] == "sensor_net:make" and audit["accuracy_clean"] > 90
    assert (none["outcome"], none["attack"]) == ("broken", "one-step")

    figure, table = re.findall(r"\{(\w+\.(?:pdf|tex))\}", "".join(blocks("latex")))
    assert (work / "paper" / figure).read_bytes().startswith(b"%PDF")
    row = f"none & broken & one-step & {none['mean_drop']:.1f} &"
    assert row in (work / "paper" / table).read_text("utf-8")
