"""A real MLflow server and a real PostgreSQL on loopback."""

import glob
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import urllib.request
from collections import Counter
from contextlib import contextmanager

import mlflow
import optuna
import pytest

import accum
from accum.config.search import TrackingConfig
from accum.diagnosis.stores import store_checks
from accum.redaction import redact
from accum.search.study import Study, open_storage
from accum.store.databases import create_mlflow_db, sqlite_url
from accum.store.folder import Folder
from accum.tracking.views import SHARED_VIEW
from benchmarks.processes import Family
from benchmarks.stores import disagreements
from tests.support import (
    ALONE,
    Invented,
    accum_cli,
    command,
    free_port,
    listening,
    needs,
    outcome,
    point,
    wait_for,
    write_config,
)
from tests.tracking.audits import STORED

pytestmark = pytest.mark.slow

PASSWORD = "hunter2-Secret"


@contextmanager
def serving(arguments, ready, stop=signal.SIGTERM, **options):
    server = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, **options)
    family = Family(server.pid)
    try:
        wait_for(ready, server)
        family.note()
        yield server
    finally:
        server.send_signal(stop)
        server.wait(60)
        server.survivors = family.survivors(10)
        for process in server.survivors:
            process.kill()


def answers(port):
    return (
        listening(port) and urllib.request.urlopen(f"http://127.0.0.1:{port}/health").status == 200
    )


@pytest.fixture
def postgres():
    found = max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=shutil.which("initdb"))
    programs, port = os.path.dirname(needs(found, "PostgreSQL")), free_port()
    user = {"user": "nobody"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        if user:
            shutil.chown(folder, "nobody")
        with open(f"{folder}/password", "w") as file:
            file.write(PASSWORD)
        setup = [
            "-D",
            "data",
            "-U",
            "accum",
            "--pwfile",
            "password",
            "-A",
            "scram-sha-256",
            "-E",
            "UTF8",
            "--no-sync",
        ]
        subprocess.run(
            [f"{programs}/initdb", *setup], cwd=folder, check=True, capture_output=True, **user
        )
        run = [
            f"{programs}/postgres",
            "-D",
            "data",
            "-h",
            "127.0.0.1",
            "-p",
            str(port),
            "-k",
            folder,
        ]
        ready = [f"{programs}/pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)]
        with serving(run, lambda: subprocess.call(ready) == 0, signal.SIGINT, cwd=folder, **user):
            yield f"postgresql+psycopg://accum:{PASSWORD}@127.0.0.1:{port}/postgres"


def test_a_study_in_postgres_and_runs_on_a_server_that_was_down(postgres, tmp_path):
    port, folder = free_port(), tmp_path / "out"
    uri = f"http://me:{PASSWORD}@127.0.0.1:{port}"
    config = write_config(
        tmp_path / "a.yaml", ALONE | {"name": 'it\'s "a" `name`', "tracking": {"storage": postgres}}
    )
    down = accum_cli("sweep", config, "--out", folder, env={"MLFLOW_TRACKING_URI": uri})
    assert down.returncode == 0 and "does not have every run yet" in down.stderr, down.stderr

    create_mlflow_db(tmp_path / "server.db")
    server = [
        sys.executable,
        "-m",
        "mlflow",
        "server",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--workers",
        "1",
    ]
    server += ["--backend-store-uri", sqlite_url(tmp_path / "server.db")]
    with serving(
        server,
        lambda: answers(port),
        cwd=tmp_path,
        env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
    ):
        up = accum_cli("sweep", config, "--out", folder, "--set", f"tracking.uri={uri}")
        assert (up.returncode, up.stderr) == (0, "")
        assert disagreements(folder, 4, postgres, uri) == []
        checks = store_checks(TrackingConfig(uri=uri, storage=postgres), folder)
        assert [check for check in checks if check.remedy] == []
        assert len(accum.load_trials(uri, sweep='it\'s "a" `name`')) == 4
    assert not (folder / "optuna.db").exists() and not (folder / "mlflow.db").exists()
    written = [file for file in tmp_path.rglob("*") if file.is_file() and file != config]
    assert [file for file in written if PASSWORD.encode() in file.read_bytes()] == []
    assert PASSWORD not in down.stdout + down.stderr + up.stdout + str(accum.check(config))

    with pytest.raises(accum.AccumError, match="cannot open") as raised:
        accum.sweep(
            config, {"tracking.storage": postgres.replace("Secret", "Wrong")}, out=tmp_path / "b"
        )
    assert "hunter2" not in str(raised.value)


def test_postgres_takes_a_failure_back(postgres, tmp_path):
    sweep, storage = Invented().trial(error="it broke"), open_storage(Folder(tmp_path), postgres)
    (failed,) = sweep.results.values()
    (study := Study(sweep.manifest, storage)).start(failed.job)
    study.tell(failed)
    study = Study(sweep.manifest, storage)
    assert study.resume({}) == {0: failed.job}
    study.start(failed.job)
    study.tell(failed.model_copy(update={"error": None, "outcome": outcome(point())}))
    (trial,) = optuna.load_study(study_name=None, storage=storage).trials
    assert (trial.state.name, trial.value, set(trial.user_attrs)) == ("COMPLETE", 40, {"point"})
    storage.engine.dispose()


def test_the_ui_compares_a_sweep_an_audit_and_a_moved_copy_whose_driver_was_killed(
    copied, swept, audited
):
    manifest = json.loads((copied / "sweep.json").read_text())
    (copied / "sweep.json").write_text(json.dumps(manifest | {"finished": False}))
    for derived in ("figures", "mlflow-artifacts"):
        shutil.rmtree(copied / derived)
    port = free_port()
    ui = command("ui", copied, swept.folder, audited.path, copied, "--port", port)
    with serving(ui, lambda: answers(port)) as server:
        client = mlflow.MlflowClient(f"http://127.0.0.1:{port}")
        experiment = client.get_experiment_by_name("comparison").experiment_id
        assert SHARED_VIEW + "accum-winners" in client.get_experiment(experiment).tags
        trials = client.search_runs([experiment], "tags.`accum.kind` = 'trial'")
        folders = Counter(run.data.tags["accum.folder"] for run in trials)
        assert folders == {"moved here": 8, "a b": 8, "an audit": 8}
        assert all(len(run.inputs.dataset_inputs) == 1 for run in trials)
        summaries = client.search_runs([experiment], "tags.`accum.kind` = 'summary'")
        named = {run.info.run_name: run for run in summaries}
        assert len(named) == 4 and {"a b, summary", "an audit, none, summary"} < set(named)
        run, best = named["moved here, summary"], Folder(copied).summary()["best"]
        assert {key: json.loads(run.data.params[key]) for key in best["params"]} == best["params"]
        assert [m.value for m in client.get_metric_history(run.info.run_id, "best.drop")] == [
            best["drop"]
        ]
        assert run.info.artifact_uri.startswith(copied.as_uri())
        address = f"http://127.0.0.1:{port}/get-artifact?path=pareto.png&run_uuid={run.info.run_id}"
        assert urllib.request.urlopen(address).read() == (copied / "pareto.png").read_bytes()
        with pytest.raises(accum.InputError, match="another --port"):
            accum.ui(copied, port)
    assert (server.returncode, server.survivors) == (143, [])


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ([[]], "at least one"),
        ([[STORED, "nowhere"]], "no such folder"),
        ([STORED, STORED], "a list"),
    ],
)
def test_the_ui_refuses_what_is_no_list_of_folders(arguments, said):
    with pytest.raises(accum.InputError, match=said):
        accum.ui(*arguments)


@pytest.mark.parametrize(
    "uri",
    [
        "postgresql://me:p@ss/word@host/db",
        "https://word@host",
        "postgresql://me@corp:a word@host/db",
        "postgresql://host/db?user=me&password=word",
    ],
)
def test_redaction(uri):
    assert "word" not in redact(f"cannot open {uri}: refused").replace("password=", "")
    assert "host" in redact(uri) and redact("http://host:5000/a") == "http://host:5000/a"
