"""``Guard.save`` and ``Guard.load``, and the loop of docs/guard.md under kills."""

import os
import random
import re
import signal
import subprocess
import sys
import time

import pytest
import safetensors.torch
import torch
from torch import nn

import accum
from tests.blobs import blobs, network, trained
from tests.support import ROOT


@pytest.fixture
def saved(tmp_path):
    model, (x, y) = trained(), blobs()
    guard = accum.Guard(model, (x, y), groups=x[:, 0] > 0, at_least={"recall:1": 70}, every=2)
    guard.accepts(network())
    guard.add((x[:99] + 0.01, y[:99]), groups=x[:99, 0] > 0)
    guard.save(path := tmp_path / "secret" / "guard")
    return guard, path


def test_a_loaded_guard_goes_on_as_the_saved_one_does(saved):
    guard, path = saved
    loaded, (x, y) = accum.Guard.load(str(path), model := network(seed=3)), blobs(seed=7)
    torch.testing.assert_close(model.state_dict(), guard.model.state_dict(), rtol=0, atol=0)
    for each in (guard, loaded):
        assert each.add(blobs(), groups=blobs()[0][:, 0] > 0) == 0
        each.add((x, y), groups=x[:, 0] > 0)
        assert [each.step(model, None) for _ in range(2)] == [False, True]
    assert loaded.state_dict() == guard.state_dict() and str(loaded) == str(guard)


def test_the_file_is_private_and_holds_only_tensors_and_json(saved):
    _, path = saved
    assert "model/0.weight" in safetensors.torch.load_file(path)
    assert os.name == "nt" or path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda path: path.unlink(), "cannot read the guard"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "not a whole file"),
        (lambda path: torch.save({}, path), "not a whole file"),
        (lambda path: safetensors.torch.save_file({}, path), "not a whole file"),
        (
            lambda p: p.write_bytes(p.read_bytes().replace(b'refusals\\": 1', b'refusals\\": 9')),
            "damaged",
        ),
        (
            lambda p: p.write_bytes(p.read_bytes().replace(b'version\\": 2', b'version\\": 3')),
            "upgrade",
        ),
    ],
)
def test_another_file_is_explained(damage, said, saved):
    damage(path := saved[1])
    with pytest.raises(accum.InputError, match=said):
        accum.Guard.load(path, network())


def test_a_model_that_does_not_fit_is_left_as_it_is(saved):
    with pytest.raises(accum.InputError, match=r"2\.bias is \(4,\) of torch\.float32 here"):
        accum.Guard.load(saved[1], model := network(4))
    assert model[0].weight.equal(network(4)[0].weight)


def test_what_cannot_be_saved_whole_is_not_saved(saved, tmp_path):
    class Extra(nn.Sequential):
        def get_extra_state(self):
            return {"threshold": 1}

    with pytest.raises(accum.InputError, match="outside its parameters and buffers"):
        accum.Guard(Extra(*trained()), blobs()).save(tmp_path / "other")
    with pytest.raises(accum.InputError, match="cannot save the guard"):
        saved[0].save(saved[1] / "inside a file")


# Each life is a fork, which saves importing PyTorch again. It prints what it has served.
LIVES = """
import itertools, os, sys, torch, accum
from pathlib import Path
from tests.blobs import blobs, network, trained
torch.set_num_threads(1)
torch.optim.Adam(network().parameters())
first, (x, y) = trained(), blobs()
accum.Guard(first, (x, y))
accum.defences.guard.standalone.TRAINING_A_CHECK, accum.defences.guard.standalone.EVERY = 0, 1

def train(model, optimiser, batch):
    model[2].bias.data += 0.01 if batch % 3 else 100 * torch.randn(3)

def serve(served):
    sums, examples = float(served[2].bias.detach().sum()), guard.state_dict()["examples"]
    os.write(1, f"{guard.checks} {guard.refusals} {examples} {sums}\\n".encode())

while sys.stdin.readline():
    if child := os.fork():
        os.waitpid(child, 0)
        print("killed", flush=True)
        continue
    print(os.getpid(), flush=True)
    model, stream, seeds = first, itertools.count(), itertools.count(os.getpid() * 1000)
    fresh_examples = lambda count: blobs(count, seed=next(seeds))
    exec(sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="it forks")
def test_a_kill_at_any_moment_of_the_documented_loop_loses_nothing_that_was_served(tmp_path):
    loop = re.findall(r"```python\n(.*?)```", (ROOT / "docs/guard.md").read_text("utf-8"), re.S)[1]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    command, rng = [sys.executable, "-c", LIVES, loop], random.Random(0)
    with subprocess.Popen(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, **pipes
    ) as lives:
        for _ in range(15):
            lives.stdin.write("\n")
            child, lines = int(lives.stdout.readline()), [lives.stdout.readline()]
            assert lines != ["killed\n"]
            time.sleep(rng.uniform(0, 0.05))
            os.kill(child, signal.SIGKILL)
            lines += iter(lives.stdout.readline, "killed\n")
            checks, refusals, examples, sums = map(float, lines[-1].split())
            guard = accum.Guard.load(tmp_path / "guard.safetensors", network())
            assert guard.checks - checks in (0, 1) and guard.refusals >= refusals
            assert guard.state_dict()["examples"] >= examples
            assert guard.checks > checks or float(guard.model[2].bias.detach().sum()) == sums
    assert guard.checks > 15 and guard.refusals and len([*tmp_path.iterdir()]) <= 2
