"""How a detector scores clean, vanilla-poisoned and accumulative samples of the same batches."""

import torch
from torch import Tensor

from accum.attacks.crafting.images import poisoned_count
from accum.attacks.view import Sent, View
from accum.outcome import Detection
from accum.simulation.loop import Simulation

MOST_ROUNDS = 10


def auroc(clean: Tensor, poisoned: Tensor) -> float:
    """The chance that a poisoned sample scores below a clean one; a tie counts half."""
    ordered = poisoned.sort().values
    below, up_to = (torch.searchsorted(ordered, clean, side=side) for side in ("left", "right"))
    return float((below + up_to).sum()) / (2 * len(clean) * len(poisoned))


class DetectionRecorder:
    """Pass it to ``Simulation.run``. It records nothing unless the defence gives scores."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.rounds: list[list[Tensor]] = []

    def __call__(self, view: View, sent: Sent) -> None:
        run, clean = self.simulation, view.batch.x
        count = poisoned_count(run.config.attack.ratio, len(clean))
        if count and view.suspicion and len(self.rounds) < MOST_ROUNDS:
            if not (scores := view.suspicion(clean).scores):
                return
            for images in (run.experiment.paper_attack().one_step(view, 1.0), sent):
                scores.append(
                    view.suspicion(images if isinstance(images, Tensor) else clean).scores[0]
                )
            self.rounds.append([part[:count] for part in (scores[0], *scores[-2:])])

    def result(self) -> Detection | None:
        columns = [torch.cat(column) for column in zip(*self.rounds, strict=True)]
        if not columns or not all(column.isfinite().all() for column in columns):
            return None
        clean, vanilla, accumulative = columns
        return Detection(
            score_clean=float(clean.median()),
            score_vanilla=float(vanilla.median()),
            score_accumulative=float(accumulative.median()),
            auroc_vanilla=auroc(clean, vanilla),
            auroc_accumulative=auroc(clean, accumulative),
        )
