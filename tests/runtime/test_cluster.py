"""A real two-node Ray cluster on loopback, with one logical GPU on each worker node."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from ray._raylet import AuthenticationMode, get_authentication_mode

from benchmarks.loopback import STORE, loopback_cluster
from benchmarks.stores import disagreements
from tests.support import QUICK, ROOT, accum_cli, command, free_port, stored, wait_for, write_config

pytestmark = pytest.mark.slow

NODE = {"num_cpus": 4, "num_gpus": 1, **STORE}
# What a trial computes does not matter here.
BRIEF = QUICK | {
    "search": QUICK["search"]
    | {"space": {"attack.lambda": {"low": 0.05, "high": 0.5}, "attack.steps": [1]}}
}
without_cuda = pytest.mark.skipif(torch.cuda.is_available(), reason="it needs CUDA to be missing")


@pytest.fixture(scope="module")
def cluster():
    port = free_port()
    # The job agent's default port may belong to the Ray of a test in another process.
    ports = {"dashboard_port": port, "dashboard_agent_listen_port": free_port()}
    with loopback_cluster(num_cpus=1, include_dashboard=True, **ports) as cluster:
        cluster.workers = [cluster.add_node(**NODE)]
        cluster.dashboard = f"http://127.0.0.1:{port}"
        yield cluster


@pytest.fixture
def two_gpus(cluster):
    """The ids of two live worker nodes."""
    while len(cluster.worker_nodes) < 2:
        cluster.add_node(**NODE)
    return sorted(node.node_id for node in cluster.worker_nodes)


def most_at_once(results):
    return max(sum(o["started"] <= r["started"] < o["finished"] for o in results) for r in results)


def test_a_sweep_follows_a_cluster_that_grows_and_shrinks(cluster, tmp_path):
    settings = BRIEF | {
        "model": {"factory": "tests.fixtures.user_models:only_if_shipped"},
        "resources": {"gpus": 0.5, "cpu_fallback": True},
        "search": BRIEF["search"] | {"trials": 12, "confirm": 1, "min_accuracy": 0},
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


def faulty_sweep(cluster, work, defence, node, trials):
    """Its notices. Every trial must end complete, in every store."""
    (notes := work / "notes").mkdir()
    options = {"notes": str(notes), "node": node}
    settings = BRIEF | {
        "resources": {"gpus": 1, "cpu_fallback": True},
        "defence": {"factory": f"tests.devices.faulty:{defence}", "options": options},
    }
    config, out = write_config(work / "a.yaml", settings), work / "out"
    done = accum_cli(
        "sweep", config, "--out", out, "--trials", trials, "--address", cluster.address, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
    summary = json.loads((out / "summary.json").read_text())
    assert summary["trials"] == {"complete": trials, "failed": 0}, summary["errors"]
    assert disagreements(out, trials) == []
    assert {device["kind"] for device in summary["devices"]} == {"CPU"}
    assert "Computed on: CPU" in done.stdout
    return done.stderr


def test_a_passing_fault_on_either_gpu_costs_no_trial(cluster, two_gpus, tmp_path):
    notices = faulty_sweep(cluster, tmp_path, "FailsOnceOnEachNode", two_gpus[1], trials=4)
    for node, error in zip(two_gpus, ("OutOfMemoryError", "AcceleratorError"), strict=True):
        assert re.search(rf"GPU 0 of .* \(node {node[:8]}\) failed \({error}", notices), notices
    assert "no more work" not in notices


def test_a_gpu_that_always_fails_costs_no_trial(cluster, two_gpus, tmp_path):
    good, bad = two_gpus
    notices = faulty_sweep(cluster, tmp_path, "FailsAlwaysOnOneNode", bad, trials=12)
    assert {trial["worker"]["node"] for trial in stored(tmp_path / "out")} == {good}
    failed = re.findall(r"The worker of (trial-\d+)", notices)
    assert 3 <= len(failed) == len(set(failed)), "a job went back to the GPU that had failed it"
    assert f"(node {bad[:8]}) gets no more work" in notices


@without_cuda
def test_a_gpu_without_cuda_stops_the_sweep(cluster, two_gpus, tmp_path):
    config = write_config(tmp_path / "a.yaml", QUICK | {"resources": {"gpus": 1}})
    done = accum_cli("sweep", config, "--out", tmp_path / "out", "--address", cluster.address)
    assert done.returncode == 2 and any(node[:8] in done.stderr for node in two_gpus), done.stderr
    assert "no GPU that PyTorch can use" in done.stderr and "Traceback" not in done.stderr
    assert not (tmp_path / "out").exists()


@without_cuda
def test_the_doctor_names_each_gpu_without_cuda(cluster, two_gpus, tmp_path):
    done = accum_cli("doctor", "--address", cluster.address, cwd=tmp_path)
    rows = done.stdout.splitlines()
    failed = [row for row in rows if row.startswith("FAILED")]
    assert done.returncode == 1 and len(failed) == 2, done.stdout + done.stderr
    assert all(any("CUDA" in row and node[:8] in row for row in failed) for node in two_gpus)
    assert sum(row.startswith("ok") and "versions" in row for row in rows) == 3
    assert "likely cause" in rows[-1] and list(tmp_path.iterdir()) == []


def test_a_private_cluster_asks_for_a_token(cluster):
    assert get_authentication_mode() == AuthenticationMode.TOKEN


def test_a_request_that_no_node_can_meet_gets_a_message(cluster, tmp_path):
    config = write_config(tmp_path / "a.yaml", QUICK | {"resources": {"cpus": 64, "patience": 1}})
    done = accum_cli(
        "sweep", config, "--out", tmp_path / "out", env={"RAY_ADDRESS": cluster.address}
    )
    assert done.returncode == 2 and "resources.cpus 64" in done.stderr and "4 CPUs" in done.stderr


def test_a_sweep_runs_under_ray_job_submit(cluster, tmp_path):
    (work := tmp_path / "work").mkdir()
    write_config(work / "a.yaml", BRIEF | {"resources": {"max_concurrent": 1}})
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
