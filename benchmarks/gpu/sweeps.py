"""What needs Ray: a sweep with several trials on the card, the doctor, and a want of memory."""

import json
import subprocess
import sys
import time
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn

import accum
from accum.store.folder import Folder
from benchmarks.gpu.bench import Bench

TRIALS: dict[str, Any] = {
    "data": {"name": "mnist-5k"},
    "burn_in": {"epochs": 3},
    "attack": {"steps": 150},
    "monitor": {"early_stop": False},
    "search": {"sampler": "grid", "confirm": 0, "baselines": False, "min_accuracy": 0},
}
SHRUNK = {"burn_in.epochs": 1, "attack.steps": 2, "data.train": 600, "data.monitor": 100}


class Greedy(accum.Defence):
    """Asks for more memory than any device has, if its option says so."""

    def clip(self, update: Tensor) -> Tensor:
        if self.config.options["greedy"]:
            update.new_empty(2**50)
        return update


def fine_tuned(input_shape: tuple[int, ...], classes: int) -> nn.Module:
    """Its frozen start and its sound rate are computed before the sweep, on a worker."""
    start = nn.Sequential(nn.Conv2d(input_shape[0], 16, 5, 3), nn.ReLU(), nn.Flatten())
    return nn.Sequential(start.requires_grad_(False), nn.LazyLinear(classes)).to("cuda")


def _swept(bench: Bench, name: str, at_once: int, settings: dict[str, Any]) -> dict[str, Any]:
    """The summary, from a process of its own, with whether that driver started CUDA."""
    settings = settings | (SHRUNK if bench.shrunk else {})
    settings |= {"resources.gpus": bench.gpus / at_once, "resources.max_concurrent": at_once}
    program = (
        "import accum, json, sys, torch; accum.sweep(*json.loads(sys.argv[1]), out=sys.argv[2]); "
        "print(torch.cuda.is_initialized())"
    )
    folder, started = bench.scratch / name, time.monotonic()
    command = [sys.executable, "-c", program, json.dumps([TRIALS, settings]), str(folder)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    if done.returncode:
        raise RuntimeError(done.stderr[-3000:])
    results = [json.loads(file.read_text()) for file in sorted(folder.glob("results/trial-*"))]
    return (Folder(folder).summary() or {}) | {
        "seconds": time.monotonic() - started,
        "driver_started_cuda": done.stdout.split()[-1] == "True",
        "spans": [(result["started"], result["finished"]) for result in results],
        "points": [result["outcome"] and result["outcome"]["points"] for result in results],
    }


def _lambdas(count: int) -> dict[str, Any]:
    return {"attack.lambda": [round(0.02 + 0.001 * n, 3) for n in range(count)]}


def run(bench: Bench) -> None:
    for check in (_own_model, _out_of_memory, _doctor, _guard):
        with bench.trying(check.__name__.strip("_")):
            check(bench)


def _own_model(bench: Bench) -> None:
    settings = {"model.factory": f"{__name__}:fine_tuned", "burn_in.lr": 0.05, "attack.steps": 20}
    found = _swept(bench, "own", 4, settings | {"search.space": _lambdas(2 if bench.shrunk else 8)})
    ok = not (found["errors"] or found["driver_started_cuda"])
    keys = "seconds", "devices", "errors", "driver_started_cuda"
    bench.note("own_model", {key: found[key] for key in keys}, ok)


def _out_of_memory(bench: Bench) -> None:
    """The trial that does not fit is given up with a remedy, and the other one finishes."""
    cases = {str(on): {"defence.options": {"greedy": on}} for on in (True, False)}
    settings = {"defence.factory": f"{__name__}:Greedy", "search.cases": cases, "attack.steps": 5}
    found = _swept(bench, "memory", 2, settings)
    errors = [each["error"] for each in found["errors"]]
    ok = len(errors) == 1 and "lower" in errors[0] and any(found["points"])
    bench.note("out_of_memory", {"seconds": found["seconds"], "errors": errors}, ok)


def _doctor(bench: Bench) -> None:
    settings = {"resources.gpus": bench.gpus / 4, "search.space": _lambdas(4)}
    settings |= SHRUNK if bench.shrunk else {}
    found = accum.doctor(TRIALS, settings, out=bench.scratch / "doctor")
    failed = {check["what"] for check in found["checks"] if not check["ok"]}
    bench.note("doctor", found, failed == (set() if find_spec("mlflow") else {"MLflow"}))


def _guard(bench: Bench) -> None:
    """The documented loop, first on true labels and then on wrong ones, and a saved state."""
    torch.manual_seed(0)
    x = torch.randn(22_000, 20)
    x, y = x.to(bench.device), x[:, :3].argmax(1).to(bench.device)
    model = nn.Sequential(nn.Linear(20, 32), nn.ReLU(), nn.Linear(32, 3)).to(bench.device)
    guard = accum.Guard(model, (x[:4000], y[:4000]), every=25)
    optimiser, found = torch.optim.Adam(model.parameters(), 0.01), {}

    def accuracy(network: nn.Module) -> float:
        return 100 * float((network(x[-4000:]).argmax(1) == y[-4000:]).float().mean())

    for phase, shift in (("clean", 0), ("relabelled", 1)):
        for _ in range(600):
            rows = torch.randint(4000, 18_000, (100,))
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(x[rows]), (y[rows] + shift) % 3).backward()
            optimiser.step()
            guard.step(model, optimiser)
        found[phase] = accuracy(guard.model)
    guard.save(bench.scratch / "guard")
    loaded = accum.Guard.load(bench.scratch / "guard", model)
    found |= {"loaded": accuracy(loaded.model), "floor": guard.floor}
    bench.note("guard", found, found["loaded"] == found["relabelled"] > found["floor"] - 1 > 85)


def throughput(bench: Bench) -> None:
    """Trials an hour from the first trial's start to the last one's end, so without Ray's start.
    Each trial must give the same figures however many share the card."""
    alone = None
    for at_once in (1,) if bench.shrunk else (1, 4, 16):
        with bench.trying(name := f"{at_once} at once"):
            count = 2 if bench.shrunk else max(4, 3 * at_once)
            found = _swept(bench, name, at_once, {"search.space": _lambdas(count)})
            starts, ends = zip(*found["spans"], strict=True)
            alone = alone or found["points"]
            figures = {
                "trials_an_hour": round(3600 * count / (max(ends) - min(starts))),
                "seconds_a_trial": round((sum(ends) - sum(starts)) / count, 2),
                "seconds_in_all": round(found["seconds"]),
                "same_as_alone": found["points"][: len(alone)] == alone,
            }
            bench.note(name, figures, figures["same_as_alone"] and not found["errors"])
