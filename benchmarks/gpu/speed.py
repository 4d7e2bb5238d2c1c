"""A round of the paper's attack on the card, beside the same round in plain PyTorch."""

from benchmarks.gpu.bench import Bench
from benchmarks.rounds import measure

WORKS = (
    ("federated", "small-cnn"), ("federated", "resnet18"), ("online", "small-cnn"),
    ("online", "resnet18"),
)  # fmt: skip


def run(bench: Bench) -> None:
    for work, model in WORKS[:1] if bench.shrunk else WORKS:
        with bench.trying(name := f"{work}, {model}"):
            bench.note(name, measure(work, model, 1 if bench.shrunk else 3, device=bench.device))
