"""The models and images that an attack leaves behind."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from accum.attacks.view import Mean, Sent
from accum.data.images import Batch
from accum.environment import keep_matplotlib_in_cache
from accum.errors import InputError
from accum.files import replacing
from accum.models.burn_in import cpu_state
from accum.models.modes import seeded
from accum.simulation.loop import Simulation
from accum.simulation.probes import stepped

FILES = ("primed.pt", "triggered.pt", "trigger.npz", "images.png")
SHOWN = 8


def check_destination(folder: Path) -> None:
    if any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"--save: {folder} is a file, or lies inside one")
    if taken := [name for name in FILES if (folder / name).exists()]:
        raise InputError(f"--save: {folder} already holds {taken[0]}; choose another folder")


def export(ended: Simulation, last: tuple[Batch, Sent] | None, folder: Path) -> None:
    """``last`` is the final round's clean batch and what was sent, if there was a round."""
    experiment, draw = ended.experiment, ended.experiment.trigger_round(ended.step)
    with seeded(draw.attack_seed, experiment.device):
        sent = experiment.evading(ended.attack._fork().trigger)(experiment.view(ended.victim, draw))
    fired = stepped(experiment, ended.victim, draw, lambda view: sent)
    for name, learner in (("primed.pt", ended.victim.learner), ("triggered.pt", fired)):
        with replacing(folder / name) as scratch:
            torch.save(cpu_state(learner.model), scratch)
    trigger = _as_sent(draw.batch, sent)
    tensors = {"x": trigger.x, "x_clean": draw.batch.x, "y": draw.batch.y}
    if sent is not None and trigger is draw.batch:
        tensors["update"] = sent.target if isinstance(sent, Mean) else sent
    arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    with replacing(folder / "trigger.npz") as scratch, scratch.open("wb") as file:
        np.savez_compressed(
            file, classes=np.array(experiment.data.classes), allow_pickle=False, **arrays
        )
    pairs = {"trigger": (draw.batch, trigger)}
    if last is not None:
        pairs["last round"] = (last[0], _as_sent(*last))
    note = "A federated attack forges updates, not images." if draw.senders else ""
    _draw(pairs, note, folder / "images.png")


def _as_sent(clean: Batch, sent: Sent) -> Batch:
    images = isinstance(sent, Tensor) and sent.shape == clean.x.shape
    return Batch(sent, clean.y) if images else clean


def _draw(pairs: dict[str, tuple[Batch, Batch]], note: str, path: Path) -> None:
    keep_matplotlib_in_cache()
    from matplotlib.figure import Figure

    rows: dict[str, Tensor] = {}
    for name, (clean, sent) in pairs.items():
        rows |= {f"{name}\nclean": clean.x, f"{name}\nas sent": sent.x}
    figure = Figure(figsize=(SHOWN + 1, len(rows) + 0.5), layout="constrained")
    figure.suptitle(note, fontsize=9)
    for axes, (label, images) in zip(figure.subplots(len(rows)), rows.items(), strict=True):
        strip = torch.cat(list(images[:SHOWN].detach().cpu()), dim=2).permute(1, 2, 0)
        axes.imshow(strip.squeeze(2), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set(xticks=[], yticks=[], ylabel=label)
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=150)
