"""The models and images that an attack leaves behind."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from accum.attacks.base import Proposal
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


def export(ended: Simulation, last: Proposal | None, folder: Path) -> None:
    """``last`` is the final round's proposal, if there was a round."""
    scene, clean = ended.scene, ended.scene.trigger_round(ended.step)
    with seeded(clean.seed, scene.device):
        trigger = ended.attacker.finish(ended.learner.model, ended.step)
    fired = stepped(scene, ended.learner, clean, trigger)
    for name, learner in (("primed.pt", ended.learner), ("triggered.pt", fired)):
        with replacing(folder / name) as scratch:
            torch.save(cpu_state(learner.model), scratch)
    tensors = {"x": trigger.batch.x, "x_clean": clean.batch.x, "y": clean.batch.y}
    if trigger.target is not None:
        tensors["update"] = trigger.target
    arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    with replacing(folder / "trigger.npz") as scratch, scratch.open("wb") as file:
        np.savez_compressed(
            file, classes=np.array(scene.data.classes), allow_pickle=False, **arrays
        )
    pairs = {"trigger": (clean.batch, trigger.batch)}
    if last is not None:
        pairs["last round"] = (scene.round(ended.step - 1).batch, last.batch)
    note = "" if scene.config.attack.online else "A federated attack forges updates, not images."
    _draw(pairs, note, folder / "images.png")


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
