"""Runs every attack, defence and victim on the CPU and on CUDA or, without it, the pretend device.

Usage: python -m tests.devices.runs FOLDER [NAME ...]. It writes FOLDER/runs.json, and needs no Ray.
"""

import json
import sys
import threading
import traceback
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F

import accum
from accum.config.loading import load_config
from accum.data.dataset import Examples
from accum.data.loading import load_dataset
from accum.diagnosis.small_round import TOLERANCE, distance, small_round
from accum.errors import InputError
from accum.models import burn_in
from accum.models.devices import GPU, repeatable
from accum.models.networks import Standardise
from accum.models.user import factory, making
from accum.randomness import CPU
from accum.simulation import pipeline
from accum.simulation.export import export
from accum.simulation.loop import Probing
from tests.devices.cases import BASE, CASES, ON_CUDA, own

DOUBLE_TOLERANCE = 1e-6
DRAWING = ("against noise, federated", "with_dropout", "attends", "mobilenet_v3")

dataset = cache(lambda values: load_dataset(load_config({"data": json.loads(values)}).data))
known = {}


def second_device():
    if torch.cuda.is_available():
        return GPU
    from tests.devices.pretend import DEVICE

    return DEVICE


def cases_on(device):
    return CASES | (ON_CUDA if device.type == "cuda" else {})


def write_data(folder):
    rng = np.random.default_rng(0)
    labels = np.arange(600) % 3
    patterns = rng.integers(120, size=(3, 8, 8))
    pixels = (patterns[labels] + rng.integers(135, size=(600, 8, 8))).astype(np.uint8)
    np.savez(folder / "images.npz", x=pixels, y=labels)
    colour = pixels.repeat(4, 1).repeat(4, 2)[..., None] // 2
    colour = colour + rng.integers(128, size=(600, 32, 32, 3), dtype=np.uint8)
    np.savez(folder / "colour.npz", x=colour, y=labels)
    rows = [
        f"{y + rng.normal():.3f},{rng.random():.3f},{rng.choice(['u', 'v'])},{y}" for y in labels
    ]
    (folder / "table.csv").write_text("\n".join(["a,b,kind,label", *rows]))


def trained(config, data, device):
    key = config.model, config.burn_in, data.fingerprint, config.monitor.metric, device
    if (key := (*key, torch.get_default_dtype())) not in known:
        with repeatable(device, tf32=False):
            *_, known[key] = burn_in.train(config, data, burn_in.initial(config, data), device)
    return known[key]


@contextmanager
def drawing_on_the_cpu():
    """CUDA's generator gives other numbers than the CPU's, for noise and for dropout."""

    def dropout(x, p=0.5, training=True, inplace=False):
        return x * (torch.rand(x.shape) >= p).to(x) / (1 - p) if training else x

    def attention(*given, **options):
        return attend(*given[:4], 0.0, *given[5:], **options)

    attend = F.scaled_dot_product_attention
    with (
        mock.patch.object(torch, "randn_like", lambda like: torch.randn(like.shape).to(like)),
        mock.patch.multiple(F, dropout=dropout, scaled_dot_product_attention=attention),
    ):
        yield


@contextmanager
def in_float64():
    """Rounding cannot flip a sign or a ReLU here, so a difference that remains is a fault."""
    with ExitStack() as stack:
        stack.callback(torch.set_default_dtype, torch.float32)
        torch.set_default_dtype(torch.float64)
        for patch in (
            mock.patch.object(torch.Tensor, "float", torch.Tensor.double),
            mock.patch.object(Standardise, "forward", lambda self, x: (x - self.mean) / self.std),
            mock.patch.object(making, "OTHER_PRECISIONS", ()),
            mock.patch.dict(factory._KNOWN, clear=True),
        ):
            stack.enter_context(patch)
        yield


def inputs_of(settings, folder):
    path = folder / settings.get("data.path", "images.npz")
    config = load_config(BASE, settings | {"data.path": str(path)})
    return config, dataset(config.data.model_dump_json(exclude_defaults=True))


def vector(state):
    return np.concatenate([v.double().flatten() for v in state.values() if v.is_floating_point()])


def figures(name, folder, device):
    """All that the run measured apart from times, and how its rounds and its trigger moved the
    weights. Every device starts from the CPU's burn-in."""
    config, data = inputs_of((CASES | ON_CUDA)[name], folder)
    controls = config.search.baselines
    probing = Probing(held_out=True, baselines=controls, twin=controls)
    with (
        mock.patch.object(pipeline, "device_for", return_value=device),
        mock.patch.object(pipeline, "export", wraps=export if name == "exported" else None) as end,
    ):
        start = trained(config, data, CPU)
        outcome = pipeline.simulate(config, data, start, probing, folder / device.type)
    run = end.call_args.args[0]
    ends = [vector(burn_in.cpu_state(model)) for model in (run.victim.learner.model, run.fired)]
    return _untimed(outcome.model_dump()), np.concatenate(ends) - np.tile(vector(start.state), 2)


def gap(found, expected):
    return 0.0 if np.array_equal(found, expected) else distance(found, expected)


def compared(name, folder, device):
    """How far the device is from the CPU, as a share of the weights' change."""

    def on_both():
        with drawing_on_the_cpu() if name in DRAWING else nullcontext():
            return [figures(name, folder, each) for each in (CPU, device)]

    (outcome, change), (own_outcome, own_change) = on_both()
    found = {
        "rounds": outcome["points"][-1]["step"],
        "distance": gap(own_change, change),
        "same_outcome": own_outcome == outcome,
    }
    if device.type != "pretend":
        once = figures(name, folder, device) if name in DRAWING else (own_outcome, own_change)
        again = figures(name, folder, device)
        found["repeats"] = once[0] == again[0] and np.array_equal(once[1], again[1])
    if not found["distance"] <= TOLERANCE:
        with in_float64():
            (_, change), (_, own_change) = on_both()
        found["distance_in_float64"] = gap(own_change, change)
    return found


def agrees(found):
    close = found["distance"] <= TOLERANCE or found["distance_in_float64"] <= DOUBLE_TOLERANCE
    return close and found["rounds"] > 0 and found.get("repeats", True)


def burn_ins(folder, device):
    """The same distance for an epoch of burn-in, under SGD and Adam, and on a user's model."""
    found = []
    for settings in ({"data.augment": True}, {"burn_in.optimiser": "adam"}, own("zoo:plain")):
        config, data = inputs_of(settings | {"burn_in.epochs": 1}, folder)
        first = vector(burn_in.initial(config, data).state)
        found.append(
            gap(*(vector(trained(config, data, on).state) - first for on in (device, CPU)))
        )
    return found


def _untimed(values):
    if not isinstance(values, dict):
        return values
    return {key: _untimed(value) for key, value in values.items() if "seconds" not in key}


def attempt(action, *arguments):
    try:
        return action(*arguments)
    except Exception:
        return {"error": traceback.format_exc()}


def with_a_missing_move(folder, device):
    """A batch's labels stay on the CPU."""
    batch = Examples.batch

    def forgetful(images, index, device):
        return type(made := batch(images, index, device))(made.x, made.y.cpu())

    with mock.patch.object(Examples, "batch", forgetful):
        return attempt(figures, "sign-flip, federated", folder, device)["error"]


def refusal(folder, device):
    config, data = inputs_of(own("zoo:makes_a_cpu_tensor"), folder)
    try:
        trained(config, data, device)
    except InputError as error:
        return str(error)


def guarded_floor(device):
    model, x = torch.nn.Linear(2, 2, bias=False), torch.eye(2).repeat(100, 1)
    torch.nn.init.eye_(model.weight)
    guard = accum.Guard(model.to(device), (x, x.argmax(1)))
    return guard.accepts(model) and guard.floor


def backward_is_on_this_thread(device):
    threads, x = [], torch.ones(2, device=device, requires_grad=True)
    (doubled := x * 2).register_hook(lambda _: threads.append(threading.get_ident()))
    doubled.sum().backward()
    return threads == [threading.get_ident()]


def others(folder, device):
    """What is checked apart from the cases."""
    threads = {"by default": backward_is_on_this_thread(device)}
    with repeatable(device, tf32=False):
        threads["in accum"] = backward_is_on_this_thread(device)
    return {
        "backward on this thread": threads,
        "burn-in": attempt(burn_ins, folder, device),
        "doctor": attempt(lambda: distance(small_round(device), small_round(CPU))),
        "guard": [attempt(guarded_floor, each) for each in (CPU, device)],
        "refusal": attempt(refusal, folder, device),
    }


def main(folder, names):
    torch.set_num_threads(1)
    write_data(folder)
    device = second_device()
    names = names or cases_on(device)
    # As on CUDA, so that it is accum which must keep the backward passes on this thread.
    with torch.autograd.set_multithreading_enabled(True):
        found = {name: attempt(compared, name, folder, device) for name in names}
        found["joint again"] = attempt(compared, "joint", folder, device)
        found |= others(folder, device)
    found["missing move"] = with_a_missing_move(folder, device)
    (folder / "runs.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
