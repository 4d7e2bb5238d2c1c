"""MLflow's searches and settings, and file systems without locks."""

import errno
import fcntl
import os
from unittest import mock

import pytest

import accum
from accum.config.search import TrackingConfig
from accum.diagnosis.stores import store_checks
from accum.environment import mlflow_settings
from accum.models.burn_in import burn_in_here
from accum.store.databases import sqlite_url
from accum.store.folder import Folder
from accum.tracking import runs
from tests.support import CPU, QUICK, accum_here, tiny, write_config

pytestmark = pytest.mark.slow


def test_a_sweep_searches_only_its_own_experiment_and_a_reader_goes_in_batches(copied, monkeypatch):
    client = runs.open_client(sqlite_url(copied / "mlflow.db"))
    own = client.get_experiment_by_name("small").experiment_id
    for number in range(3):
        client.create_experiment(f"someone else's {number}")
    monkeypatch.setattr(runs, "MOST_EXPERIMENTS", 2)
    with mock.patch.object(client, "search_runs", wraps=client.search_runs) as search:
        assert "trial-00007" in runs.RunWriter(client, Folder(copied), Folder(copied)).done
        assert [call.args[0] for call in search.call_args_list] == [[own]]
        search.reset_mock()
        assert len(list(runs.all_runs(client, "tags.`accum.kind` = 'trial'"))) == 8
        assert [len(call.args[0]) for call in search.call_args_list] == [2, 2, 1]


def test_the_users_retries_reach_mlflow(monkeypatch):
    from mlflow.utils import rest_utils

    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
    monkeypatch.delenv("MLFLOW_HTTP_REQUEST_TIMEOUT", raising=False)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "false")
    assert mlflow_settings()["MLFLOW_DISABLE_TELEMETRY"] == "true"
    with (
        mock.patch.object(
            rest_utils, "_get_http_response_with_retries", side_effect=OSError
        ) as get,
        pytest.raises(accum.AccumError),
    ):
        accum.load_trials("http://127.0.0.1:9")
    assert (get.call_args.args[2], get.call_args.kwargs["timeout"]) == (3, 8)


@pytest.fixture(params=[("flock", errno.ENOSYS), ("lockf", errno.ENOLCK)], ids=["Lustre", "NFS"])
def no_locks(request, monkeypatch):
    call, number = request.param
    monkeypatch.setattr(fcntl, call, mock.Mock(side_effect=OSError(number, os.strerror(number))))


def test_a_folder_without_locks_is_refused_with_the_remedy(no_locks, tmp_path):
    done = accum_here("sweep", write_config(tmp_path / "a.yaml", QUICK), "--out", tmp_path / "out")
    assert done.returncode == 2 and "locks" in done.stderr and "tracking.storage" in done.stderr
    assert not (tmp_path / "out").exists()
    remedies = [check.remedy for check in store_checks(TrackingConfig(), tmp_path) if check.remedy]
    assert len(remedies) == 1 and "tracking.storage" in remedies[0]


def test_the_driver_and_the_cache_can_do_without_locks(no_locks, data, tmp_path, monkeypatch):
    monkeypatch.setenv("ACCUM_CACHE", str(tmp_path / "cache"))
    with (folder := Folder(tmp_path / "out")).driving():
        folder.clear()
        assert burn_in_here(tiny(burn_in__epochs=1), data, CPU).epoch == 1
