import os
import sqlite3
import sys

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import accum
from accum.store.databases import sqlite_url
from accum.store.folder import Folder
from tests.support import ROOT, Invented, outcome, point

pytestmark = pytest.mark.slow


def test_the_frames_hold_what_the_folder_holds(swept):
    stored, points = pd.read_csv(swept.folder / "points.csv"), accum.load_points(swept.folder)
    pd.testing.assert_frame_equal(points[stored.columns], stored, check_dtype=False)
    (sweep,) = accum.load_sweeps(swept.folder).to_dict("records")
    assert sweep["best.drop"] == Folder(swept.folder).summary()["best"]["drop"]
    assert accum.load_trials(swept.folder)["drop"].max() == points[points.feasible]["drop"].max()
    assert sweep["verdict"] == Folder(swept.folder).summary()["verdict"]
    front, feasible = accum.pareto_front(points), points[points.feasible]
    for _, row in front.iterrows():
        assert not (
            (feasible.accuracy_before > row.accuracy_before) & (feasible["drop"] > row["drop"])
        ).any()
    assert front["drop"].max() == feasible["drop"].max()


def test_more_than_a_page_of_runs(tmp_path):
    folder = Invented().trial(outcome(point())).save(tmp_path)
    accum.load_trials(folder)
    # A thousand copies of that run, made in SQL since MLflow would take a minute.
    with sqlite3.connect(folder / "mlflow.db") as database:
        for table in ("runs", "tags", "latest_metrics"):
            columns = [row[1] for row in database.execute(f"PRAGMA table_info({table})")]
            values = ", ".join(
                "printf('%032d', n)" if c == "run_uuid" else f'"{c}"' for c in columns
            )
            numbers = (
                "WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < 1000)"
            )
            database.execute(f"{numbers} INSERT INTO {table} SELECT {values} FROM {table}, s")
    assert len(accum.load_trials(sqlite_url(folder / "mlflow.db"))) == 1001


def test_a_source_with_no_runs_yet_is_not_left_out_silently(swept, tmp_path):
    with pytest.warns(UserWarning, match="no summary runs yet"):
        assert len(accum.load_sweeps(swept.folder, Invented().save(tmp_path))) == 1


@pytest.mark.parametrize("name", ["pareto", "compare", "parameters", "audit"])
def test_a_notebook_is_stored_clean_and_runs(name, swept, tmp_path, monkeypatch, request):
    notebook = nbformat.read(ROOT / "analysis" / f"{name}.ipynb", 4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    sources = [sqlite_url(swept.folder / "mlflow.db") if name == "pareto" else str(swept.folder)]
    if name == "compare":
        other = (
            Invented(defence__name="clip", name="$\\broken$")
            .trial(outcome(point()))
            .save(tmp_path / "other")
        )
        accum.report(other)
        sources.append(str(other))
    if name == "audit":
        monkeypatch.setenv("ACCUM_AUDITS", sqlite_url(request.getfixturevalue("audited").mlflow_db))
    monkeypatch.setenv("ACCUM_SWEEPS", " | ".join(sources))
    monkeypatch.setenv("PATH", f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    if name == "compare":
        assert Folder(swept.folder).summary()["verdict"] in "".join(
            o.get("text", "") for o in outputs
        )
