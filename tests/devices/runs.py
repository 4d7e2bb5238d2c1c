"""Runs every attack, defence and victim on the CPU and on the pretend device.

Usage: python -m tests.devices.runs FOLDER [NAME ...]. It writes FOLDER/runs.json.
"""

import json
import sys
import threading
import traceback
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import accum
from accum.config.loading import load_config
from accum.data.dataset import Examples
from accum.data.loading import load_dataset
from accum.diagnosis.nodes import distance, small_round
from accum.models import burn_in
from accum.models.devices import repeatable
from accum.models.reads import EarlyExit
from accum.simulation import pipeline
from accum.simulation.export import export
from accum.simulation.loop import Probing
from tests.devices.cases import BASE, CASES, NEVER_EARLY
from tests.devices.pretend import CPU, DEVICE

dataset = cache(lambda values: load_dataset(load_config({"data": json.loads(values)}).data))
known = {}


def write_data(folder):
    rng = np.random.default_rng(0)
    labels = np.arange(600) % 3
    patterns = rng.integers(120, size=(3, 8, 8))
    pixels = (patterns[labels] + rng.integers(135, size=(600, 8, 8))).astype(np.uint8)
    np.savez(folder / "images.npz", x=pixels, y=labels)
    rows = [
        f"{y + rng.normal():.3f},{rng.random():.3f},{rng.choice(['u', 'v'])},{y}" for y in labels
    ]
    (folder / "table.csv").write_text("\n".join(["a,b,kind,label", *rows]))


def trained(config, data, device):
    key = (config.model, data.fingerprint, config.monitor.metric, device)
    if key not in known:
        with repeatable(device, tf32=False):
            *_, known[key] = burn_in.train(config, data, burn_in.initial(config, data), device)
    return known[key]


def flags_arriving(late):
    """CUDA sends an ``EarlyExit``'s flags back with no wait. Here each comes so many turns late."""

    def arrived(early_exit, flag):
        if flag.is_cpu:
            return bool(flag)
        early_exit._sent.append(bool(flag.held))
        return any(early_exit._sent[: max(0, len(early_exit._sent) - late)])

    return mock.patch.object(EarlyExit, "__call__", arrived)


def figures(name, folder, device):
    """All that the run measured apart from times, and the weights that it left."""
    settings = {"data.path": "images.npz"} | CASES[name]
    config = load_config(BASE, settings | {"data.path": str(folder / settings["data.path"])})
    data = dataset(config.data.model_dump_json(exclude_defaults=True))
    controls = config.search.baselines
    probing = Probing(held_out=True, baselines=controls, twin=controls)
    with (
        nullcontext() if name in NEVER_EARLY else flags_arriving(late=1),
        mock.patch.object(pipeline, "device_for", return_value=device),
        mock.patch.object(pipeline, "export", wraps=export if name == "exported" else None) as end,
    ):
        start = trained(config, data, device)
        outcome = pipeline.simulate(config, data, start, probing, folder / device.type)
    weights = burn_in.cpu_state(end.call_args.args[0].victim.learner.model)
    return {
        "outcome": _untimed(outcome.model_dump()),
        "weights": torch.cat([value.flatten().double() for value in weights.values()]).tolist(),
    }


def _untimed(values):
    if not isinstance(values, dict):
        return values
    return {key: _untimed(value) for key, value in values.items() if "seconds" not in key}


def attempt(action, *arguments):
    try:
        return action(*arguments)
    except Exception:
        return {"error": traceback.format_exc()}


def with_a_missing_move(folder):
    """A batch's labels stay on the CPU."""
    batch = Examples.batch

    def forgetful(images, index, device):
        return type(made := batch(images, index, device))(made.x, made.y.cpu())

    with mock.patch.object(Examples, "batch", forgetful):
        return attempt(figures, "sign-flip, federated", folder, DEVICE)


def guarded_floor(device):
    model, x = torch.nn.Linear(2, 2, bias=False), torch.eye(2).repeat(100, 1)
    torch.nn.init.eye_(model.weight)
    guard = accum.Guard(model.to(device), (x, x.argmax(1)))
    return guard.accepts(model) and guard.floor


def backward_is_on_this_thread():
    threads, x = [], torch.ones(2, device=DEVICE, requires_grad=True)
    (doubled := x * 2).register_hook(lambda _: threads.append(threading.get_ident()))
    doubled.sum().backward()
    return threads == [threading.get_ident()]


def main(folder, names):
    torch.set_num_threads(1)
    write_data(folder)
    found = {
        name: [attempt(figures, name, folder, device) for device in (CPU, DEVICE)]
        for name in names or CASES
    }
    found["missing move"] = with_a_missing_move(folder)
    found["joint again"] = attempt(figures, "joint", folder, DEVICE)
    found["doctor"] = attempt(lambda: distance(small_round(DEVICE), small_round(CPU)))
    found["guard"] = [attempt(guarded_floor, device) for device in (CPU, DEVICE)]
    threads = found["backward on this thread"] = {"by default": backward_is_on_this_thread()}
    with repeatable(DEVICE, tf32=False):
        threads["in accum"] = backward_is_on_this_thread()
    (folder / "runs.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
