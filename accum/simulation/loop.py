"""The one round loop: online or federated, attacked or clean, defended or not."""

import math
import time
from collections.abc import Callable, Container
from dataclasses import dataclass

import torch
from torch import Tensor

from accum.attacks.base import Proposal
from accum.attacks.crafting import poisoned_count
from accum.models.burn_in import epochs_of
from accum.models.modes import seeded
from accum.models.scoring import Score, score
from accum.outcome import Ending, Outcome, Point, known
from accum.simulation.monitor import Monitor
from accum.simulation.probes import measure, triggered
from accum.simulation.scene import Scene
from accum.simulation.timing import Timing


@dataclass(frozen=True)
class Plan:
    """How a run is observed. None of it changes a weight."""

    probes: Container[int] | None = None
    """The steps at which a probe may be made besides the last; None allows all."""
    listed: Container[int] = ()
    """Those of them at which one is always made."""
    held_out: bool = False
    """Report accuracies on the held-out set. The monitor's set still decides ``feasible``."""
    hopeless: Callable[[list[float]], bool] | None = None
    """Given the alignments so far, whether to give up."""


class Simulation:
    def __init__(self, scene: Scene, plan: Plan) -> None:
        self.scene, self.plan, self.config = scene, plan, scene.config
        self.learner = scene.learner(self.config.attack.momentum)
        self.attacker = scene.attacker(self.learner)
        self.timing = None
        if self.config.attack.fire_at:
            self.timing = Timing(scene, self.attacker, self.learner)
        self.monitored = scene.data.monitor.batch(slice(None), scene.device)
        self.reported = self.monitored
        if plan.held_out:
            self.reported = scene.data.held_out.batch(slice(None), scene.device)
        self.monitor = Monitor(self.config, score(self.learner.model, self.monitored))
        self.accuracy_clean = score(self.learner.model, self.reported).accuracy
        self.step = 0
        self.points: list[Point] = []
        # Kept as tensors, since reading one makes a GPU wait.
        self._alignments: list[Tensor] = []
        self._alarms: Tensor | float = 0.0
        self._seconds_in_rounds = 0.0

    def run(self, on_round: Callable[[Proposal], None] = lambda proposal: None) -> Outcome:
        """``on_round`` sees each proposal while the learner is as the attacker saw it."""
        started = time.perf_counter()
        while not (ending := self._observe()):
            self.advance(on_round)
        return Outcome(
            accuracy_clean=self.accuracy_clean,
            accuracy_floor=self.monitor.floor,
            evaluation_size=self.reported.size,
            ending=ending,
            points=self.points,
            readings=self.monitor.readings,
            alignment=[known(round(value, 5)) for value in self._alignment_history()],
            caught_at=self.monitor.caught_at,
            alarms=float(self._alarms) / max(1, self.step),
            seconds=time.perf_counter() - started,
            seconds_per_round=self._seconds_in_rounds / self.step if self.step else None,
        )

    def advance(self, on_round: Callable[[Proposal], None] = lambda proposal: None) -> None:
        """The attacker proposes; the victim enforces the budget, defends itself and steps."""
        started, clean = time.perf_counter(), self.scene.round(self.step)
        with seeded(clean.seed + 1, self.scene.device):
            proposal = self.attacker.propose(self.learner.model, clean.batch, self.step)
            on_round(proposal)
        with seeded(clean.seed, self.scene.device):
            self._alarms += self.scene.victim.receive(self.learner, clean, proposal)
        self._alignments.append(self.attacker.alignment)
        self._seconds_in_rounds += time.perf_counter() - started
        self.step += 1

    def _observe(self) -> Ending | None:
        """Read the monitor and probe, if due. Return why the run ends here, if it does."""
        seen: Score | None = None
        ending: Ending | None = None
        if self.step % self.monitor.every == 0:
            seen = score(self.learner.model, self.monitored)
            self.monitor.read(self.step, seen)
            if self.monitor.caught_at is not None and self.config.monitor.early_stop:
                ending = "caught"
            if not math.isfinite(seen.loss):
                ending = "diverged"
        if not ending and self.timing and self.timing.fires(self.learner, self.step):
            ending = "fired"
        if not ending and self.step >= self.config.attack.steps + self.config.attack.wait:
            ending = "finished"
        if not ending and self._is_hopeless():
            ending = "pruned"
        if ending or self._probe_is_due():
            self._probe(seen or score(self.learner.model, self.monitored))
        return "diverged" if ending and self.points[-1].drop is None else ending

    def _may_probe(self) -> bool:
        return self.step > 0 and (self.plan.probes is None or self.step in self.plan.probes)

    def _is_hopeless(self) -> bool:
        hopeless = self.plan.hopeless
        return bool(hopeless and self._may_probe() and hopeless(self._alignment_history()))

    def _probe_is_due(self) -> bool:
        if not self._may_probe():
            return False
        dense = self.config.probes.dense_below
        regular = self.step % self.config.probe_every == 0 or self.step in self.plan.listed
        return regular or (dense is not None and float(self._alignments[-1]) < dense)

    def _probe(self, seen: Score) -> None:
        learner = self.learner
        before = score(learner.model, self.reported) if self.plan.held_out else seen
        fired = triggered(self.scene, learner, self.attacker, self.step)
        violation = self.monitor.violation(seen)
        self.points.append(
            measure(
                self.scene, learner, fired, self.step, self.reported, before.accuracy, violation
            )
        )
        self.points[-1].poisoning_ratio = self._poisoning_ratio()

    def _alignment_history(self) -> list[float]:
        return torch.stack(self._alignments).tolist() if self._alignments else []

    def _poisoning_ratio(self) -> float | None:
        """The paper's share of poisoned input in all that the model saw before the trigger."""
        config, size = self.config, self.config.round_size
        if config.model.checkpoint:
            return None
        if config.attack.strategy == "none" or not self.step:
            return 0.0
        per_batch = config.federation.malicious / config.federation.sampled
        if config.attack.online:
            per_batch = poisoned_count(config.attack.ratio, size) / size
        epochs = self.step * size / len(self.scene.data.train)
        return per_batch * epochs / (epochs_of(config) + epochs)
