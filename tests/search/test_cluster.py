"""A real two-node Ray cluster on loopback, with one logical GPU on each worker node."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from ray._raylet import AuthenticationTokenLoader
from ray.cluster_utils import Cluster

from accum.environment import environment
from accum.search.connection import private_settings
from benchmarks.stores import disagreements
from tests.support import QUICK, ROOT, accum_cli, command, free_port, stored, wait_for, write_config

NODE = {"num_cpus": 4, "num_gpus": 1, "object_store_memory": 100_000_000}


@pytest.fixture(scope="module")
def cluster():
    with (
        tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as scratch,
        private_settings(Path(scratch)),
        environment({"HOME": scratch, "RAY_TMPDIR": scratch, "RAY_health_check_period_ms": "1000"}),
    ):
        AuthenticationTokenLoader.instance().reset_cache()
        cluster, port = Cluster(), free_port()
        head = {
            "num_cpus": 1,
            "include_dashboard": True,
            "dashboard_port": port,
        }
        try:
            cluster.add_node(**head, object_store_memory=100_000_000)
            cluster.workers = [cluster.add_node(**NODE)]
            cluster.dashboard = f"http://127.0.0.1:{port}"
            yield cluster
        finally:
            cluster.shutdown()
            AuthenticationTokenLoader.instance().reset_cache()


def most_at_once(results):
    return max(sum(o["started"] <= r["started"] < o["finished"] for o in results) for r in results)


def test_a_sweep_follows_a_cluster_that_grows_and_shrinks(cluster, tmp_path):
    settings = QUICK | {
        "model": {"factory": "tests.fixtures.user_models:only_if_shipped"},
        "resources": {"gpus": 0.5},
        "search": QUICK["search"] | {"trials": 12, "confirm": 1, "min_accuracy": 0},
        "defence": {
            "factory": "tests.fixtures.user_models:Gated",
            "options": {"gate": str(tmp_path / "gate")},
        },
    }
    (gate := tmp_path / "gate").mkdir()
    arguments = command(
        "sweep", write_config(tmp_path / "a.yaml", settings), "--out", tmp_path / "out"
    )
    driver = subprocess.Popen(
        [*arguments, "--address", cluster.address], cwd=ROOT, stderr=subprocess.PIPE, text=True
    )

    def waiting(node):
        return len(list(gate.glob(f"{node.node_id}-*")))

    try:
        first = cluster.workers[0]
        wait_for(lambda: waiting(first) == 2, driver)
        cluster.workers.append(second := cluster.add_node(**NODE))
        wait_for(lambda: waiting(second) == 2, driver)
        # Each node holds two halves of its GPU. The first goes with one finished trial on record.
        (gate / "open-for-trial").write_text(next(gate.glob(f"{first.node_id}-*")).name)
        wait_for(lambda: stored(tmp_path / "out"), driver)
        cluster.remove_node(first, allow_graceful=False)
        (gate / "open").touch()
        message = driver.communicate(timeout=300)[1]
    finally:
        driver.kill()
    assert driver.returncode == 0 and "was lost; it runs again" in message, message
    trials = stored(tmp_path / "out")
    assert {trial["worker"]["node"] for trial in trials} == {first.node_id, second.node_id}
    assert {
        r["worker"]["gpu_ids"] for r in [*trials, *stored(tmp_path / "out", "confirmation")]
    } == {"0"}
    assert most_at_once([t for t in trials if t["worker"]["node"] == second.node_id]) == 2
    assert disagreements(tmp_path / "out", 12) == [] and second.remaining_processes_alive()


def test_a_request_that_no_node_can_meet_gets_a_message(cluster, tmp_path):
    config = write_config(tmp_path / "a.yaml", QUICK | {"resources": {"cpus": 64, "patience": 1}})
    done = accum_cli(
        "sweep", config, "--out", tmp_path / "out", env={"RAY_ADDRESS": cluster.address}
    )
    assert done.returncode == 2 and "resources.cpus 64" in done.stderr and "4 CPUs" in done.stderr


def test_a_sweep_runs_under_ray_job_submit(cluster, tmp_path):
    (work := tmp_path / "work").mkdir()
    write_config(work / "a.yaml", QUICK | {"resources": {"max_concurrent": 1}})
    submit = [
        Path(sys.executable).with_name("ray"),
        "job",
        "submit",
        "--address",
        cluster.dashboard,
    ]
    job = command("sweep", "a.yaml", "--out", tmp_path / "out", "--trials", 2)
    done = subprocess.run(
        [*submit, "--working-dir", work, "--", *job], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["trials"]["complete"] == 2
    assert most_at_once(stored(tmp_path / "out")) == 1
