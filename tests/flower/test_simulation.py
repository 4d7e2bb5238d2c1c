"""A guarded strategy in Flower's own simulation, which runs its clients on Ray."""

import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT

pytest.importorskip("accum.flower", exc_type=ImportError)

PROGRAM = """
import json, sys, torch, accum, accum.flower
from accum.runtime.connection import connected
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from flwr.simulation import run_simulation
from tests.blobs import blobs, trained

client, server = ClientApp(), ServerApp()

@client.train()
def train(message, context):
    poisons = (context.node_config["partition-id"], message.content["config"]["server-round"])
    sent = {name: array.numpy() + 0.01 for name, array in message.content["arrays"].items()}
    sent["2.weight"] *= -9 if poisons == (0, 2) else 1
    arrays = ArrayRecord({name: Array(values) for name, values in sent.items()})
    content = {"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})}
    return Message(RecordDict(content), reply_to=message)

@server.main()
def main(grid, context):
    guard = accum.Guard(model := trained(), blobs())
    strategy = accum.flower.guarded(FedAvg(fraction_evaluate=0), guard, model)
    result = strategy.start(grid, ArrayRecord(model.state_dict()), num_rounds=3)
    final = result.arrays.to_torch_state_dict()["2.weight"]
    found = {
        "accepted": [m["guard-accepted"] for m in result.train_metrics_clientapp.values()],
        "moved": float((final - model[2].weight.detach()).mean()),
        "served": final.equal(guard.model[2].weight),
    }
    with open(sys.argv[1], "w") as file:
        json.dump(found, file)

with connected(None):
    run_simulation(server, client, 2, backend_config={"client_resources": {"num_cpus": 2}})
"""


@pytest.mark.slow
def test_a_poisoned_round_is_refused_and_the_result_is_the_served_model(tmp_path):
    command = [sys.executable, "-c", PROGRAM, tmp_path / "found.json"]
    environment = os.environ | {"FLWR_HOME": str(tmp_path)}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, timeout=300)
    assert not done.returncode, done.stderr.decode()
    assert json.loads((tmp_path / "found.json").read_text()) == {
        "accepted": [1, 0, 1], "moved": pytest.approx(0.02, abs=1e-5), "served": True,
    }  # fmt: skip
