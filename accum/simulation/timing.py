"""An attacker that picks the moment of its trigger. This goes beyond the paper."""

from accum.attacks.base import Attacker
from accum.models.learner import Learner
from accum.models.scoring import score
from accum.simulation.probes import triggered
from accum.simulation.scene import Scene


class Timing:
    """Rehearses the trigger, defence included, and scores only the attacker's validation set."""

    def __init__(self, scene: Scene, attacker: Attacker, start: Learner) -> None:
        self.scene, self.attacker = scene, attacker
        clean = self._accuracy(start)
        floor = scene.config.search.floor(clean)
        # Its set only estimates what the monitor reads, so it stays a standard error clear.
        error = (floor * (100 - floor) / attacker.validation.size) ** 0.5
        self.floor = floor + max(0.0, min(error, (clean - floor) / 2))

    def fires(self, learner: Learner, step: int) -> bool:
        if not step:
            return False
        attack = self.scene.config.attack
        overdue = (step - attack.steps) / attack.wait if attack.wait else 0.0
        wanted = (attack.fire_at or 0.0) * (1 - max(0.0, overdue))
        after = self._accuracy(triggered(self.scene, learner, self.attacker, step))
        if not after <= 100 - wanted:
            return False
        before = self._accuracy(learner)
        return before >= self.floor and before - after >= wanted

    def _accuracy(self, learner: Learner) -> float:
        return score(learner.model, self.attacker.validation).accuracy
