"""How a detector scores clean, vanilla-poisoned and accumulative samples of the same batches."""

import torch
from torch import Tensor

from accum.attacks.crafting import poisoned_count
from accum.attacks.online import OnlineAccumulation
from accum.attacks.view import Sent, View
from accum.data.images import Batch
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
        self._paper = simulation.experiment.paper_attack()
        self.rounds: list[list[Tensor]] = []

    def __call__(self, view: View, sent: Sent) -> None:
        run, clean = self.simulation, view.batch
        count, defences = poisoned_count(run.config.attack.ratio, clean.size), run.victim.defences
        takes_images = isinstance(self._paper, OnlineAccumulation) and defences.overrides("anomaly")
        if count and takes_images and len(self.rounds) < MOST_ROUNDS:
            now = run.experiment.setting.contributions(
                run.victim, run.experiment.setting.round(run.step)
            ).now
            kinds = (
                clean.x,
                self._paper.one_step(view, 1.0),
                sent if isinstance(sent, Tensor) else clean.x,
            )
            found = [defences.fork().anomalies(now.model, Batch(x, clean.y), now) for x in kinds]
            self.rounds.append([scores[0][:count] for scores in found if scores])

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
