"""The files that an attack leaves behind, from which plain PyTorch can replay its trigger."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from accum.attacks.view import Mean, Sent, View
from accum.data.dataset import Batch, Dataset
from accum.environment import keep_matplotlib_in_cache
from accum.errors import InputError
from accum.files import replacing
from accum.models.burn_in import cpu_state
from accum.models.gradients.basic import flat, shaped, weights
from accum.models.learner import TORCH_NAMES, Learner, optimiser_state
from accum.models.networks import requested
from accum.simulation.loop import Simulation
from accum.simulation.round import play
from accum.simulation.settings.base import RoundInputs
from accum.simulation.settings.online import StreamedBatch

FILES = (
    "primed.pt",
    "triggered.pt",
    "optimiser.pt",
    "step.pt",
    "trigger.npz",
    "monitor.npz",
    "images.png",
)
SHOWN = 8


def check_destination(folder: Path) -> None:
    if any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"--save: {folder} is a file, or lies inside one")
    if taken := [name for name in FILES if (folder / name).exists()]:
        raise InputError(f"--save: {folder} already holds {taken[0]}; choose another folder")


def export(ended: Simulation, last: tuple[Batch, Sent] | None, folder: Path) -> None:
    """``last`` is the final round's clean batch and what was sent, if there was a round."""
    experiment, primed = ended.experiment, ended.victim.learner
    draw = experiment.trigger_round(ended.step)
    fired, sent, update = _fire(ended, draw)
    for name, content in {
        "primed.pt": _state(primed.model),
        "triggered.pt": _state(fired),
        "optimiser.pt": optimiser_state(primed),
        "step.pt": _step(primed, fired, update, draw),
    }.items():
        with replacing(folder / name) as scratch:
            torch.save(content, scratch)
    trigger = _as_sent(ended, draw.batch, sent)
    tensors = {"x": trigger.x, "x_clean": draw.batch.x, "y": trigger.y}
    if isinstance(sent, Tensor | Mean) and draw.senders:
        tensors["update"] = sent.target if isinstance(sent, Mean) else sent
    _save_arrays(folder / "trigger.npz", tensors, experiment.data)
    # A built-in network standardises its input itself.
    front = requested(experiment.data) if experiment.config.model.factory else None
    mean, std = (front.mean, front.std) if front else (torch.zeros(()), torch.ones(()))
    scored = {"x": ended.reported.x, "y": ended.reported.y, "mean": mean, "std": std}
    _save_arrays(folder / "monitor.npz", scored, experiment.data)
    if not experiment.data.kind.has_pictures:
        return
    pairs = {"trigger": (draw.batch, trigger)}
    if last is not None:
        pairs["last round"] = (last[0], _as_sent(ended, *last))
    note = "A federated attack forges updates, not images." if draw.senders else ""
    _draw(pairs, note, folder / "images.png")


def _fire(ended: Simulation, draw: RoundInputs) -> tuple[nn.Module, Sent, Tensor | None]:
    """The model after the trigger's round, what was sent, and what reached the optimiser."""
    victim, attack = ended.victim.fork(), ended.experiment.evading(ended.attack._fork().trigger)
    step = victim.learner.step
    sent: list[Sent] = []
    updates: list[Tensor] = []

    def send(view: View) -> Sent:
        sent.append(victim.threat.delivered(attack(view), view))
        return sent[-1]

    def noted_step(update: Tensor) -> None:
        updates.append(update)
        step(update)

    vars(victim.learner)["step"] = noted_step
    play(ended.experiment.setting, victim, draw, send)
    return victim.learner.model, sent[0], next(iter(updates), None)


def _state(model: nn.Module) -> dict[str, Tensor]:
    """The state dict on the CPU, with the version numbers that some layers need to load it."""
    state = model.state_dict()
    state.update(cpu_state(model))
    return state


def _step(
    primed: Learner, fired: nn.Module, update: Tensor | None, draw: RoundInputs
) -> dict[str, object]:
    """A step that a defence skipped or took back has no gradients."""
    named = {name: w for name, w in fired.named_parameters() if w.requires_grad}
    gradients: dict[str, Tensor] = {}
    if update is not None and not flat(weights(fired)).equal(flat(weights(primed.model))):
        parts = shaped(update.detach().cpu(), weights(fired))
        gradients = {name: part.clone() for name, part in zip(named, parts, strict=True)}
    return {
        "optimiser": TORCH_NAMES[type(primed)],
        "gradients": gradients,
        "buffers": {name: buffer.detach().cpu().clone() for name, buffer in fired.named_buffers()},
        "seed": draw.seed,
    }


def _save_arrays(path: Path, tensors: dict[str, Tensor], data: Dataset) -> None:
    arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, classes=np.array(data.classes), allow_pickle=False, **arrays)


def _as_sent(ended: Simulation, clean: Batch, sent: Sent) -> Batch:
    """The examples after the budget, which a user's attack may have overstepped."""
    setting = ended.experiment.setting
    streamed = setting.contributions(ended.victim, RoundInputs(ended.step, clean, None))
    if not isinstance(streamed, StreamedBatch):
        return clean
    streamed.admit(sent)
    return streamed.received or clean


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
        axes.imshow(strip.squeeze(2).numpy(), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set(xticks=[], yticks=[], ylabel=label)
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=150)
