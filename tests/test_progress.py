"""Who hears of a call's progress when the caller does not say."""

import nbformat
from nbclient import NotebookClient

from accum.progress import usual_progress

CELL = """
import contextlib, io
from accum.progress import usual_progress

progress = usual_progress()
with contextlib.redirect_stdout(io.StringIO()):  # as while a sweep runs
    for done in range(1, 101):
        progress.update("rounds", done, 100)
    progress.notice("clip: \\x1b[2Jbroken")
"""


def test_a_notebook_shows_a_few_lines_and_every_notice():
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)])
    outputs = NotebookClient(notebook, timeout=200).execute().cells[0].outputs
    lines = "".join(output.text for output in outputs).splitlines()
    assert lines == [*(f"rounds {done}/100" for done in range(20, 101, 20)), "clip: ?[2Jbroken"]


def test_a_program_hears_nothing(capfd):
    usual_progress().notice("clip: broken")
    assert capfd.readouterr() == ("", "")
