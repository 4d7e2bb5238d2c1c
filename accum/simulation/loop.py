"""One attack from its first round to its trigger, with the probes on the way."""

import math
import time
from collections.abc import Callable, Container
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from accum.attacks.progress import EarlyStopping
from accum.attacks.view import Sent, View
from accum.defences.chain import Alarm
from accum.models.building import came_trained
from accum.models.burn_in import epochs_of, seen_images
from accum.outcome import Ending, Outcome, Point, known
from accum.simulation.experiment import Experiment
from accum.simulation.probes import Fired, OwnMoment, firing_rule, measure, triggered
from accum.simulation.round import play
from accum.simulation.threat import ThreatModel

Watcher = Callable[[View, Sent], None]


@dataclass(frozen=True)
class Probing:
    """How a run is observed. None of it changes a weight."""

    allowed: Container[int] | None = None
    """The steps at which a probe may be made besides the last; None allows all."""
    listed: Container[int] = ()
    """Those of them at which one is always made."""
    dense_below: float | None = None
    """The alignment under which a probe is made in every round."""
    held_out: bool = False
    """Report accuracies on the held-out set. The monitor's set still decides ``feasible``."""
    hopeless: Callable[[list[float]], bool] | None = None
    """Given the alignments so far, whether to give up."""
    baselines: bool = False
    twin: bool = False
    trace: bool = False
    """Score the model on the monitor's set after every round."""
    on_point: Callable[[Point], None] = lambda point: None
    """Hears of each probe as it is made."""


class Simulation:
    def __init__(self, experiment: Experiment, probing: Probing) -> None:
        self.experiment, self.probing, self.config = experiment, probing, experiment.config
        self.victim = experiment.victim(self.config.attack.momentum)
        self.attack = experiment.attack(self.victim)
        self.firing = firing_rule(experiment, self.attack, self.victim)
        data, device, model = experiment.data, experiment.device, self.victim.learner.model
        self.monitor = experiment.monitor(data.monitor.batch(slice(None), device), model)
        self.reported, self.accuracy_clean = self.monitor.images, self.monitor.latest.accuracy
        if probing.held_out:
            self.reported = data.held_out.batch(slice(None), device)
            self.accuracy_clean = self.experiment.score(model, self.reported).accuracy
        self.harm_clean = self._in_harm(model, self.accuracy_clean)
        self.step = 0
        self._misfire: Fired | None = None
        """A failed trigger, which is the next round."""
        self.points: list[Point] = []
        # Kept as tensors, since reading one makes a GPU wait.
        self._alignments: list[Tensor] = []
        self._alarms: Alarm = 0.0
        self._seconds_in_rounds = 0.0

    def _in_harm(self, model: nn.Module, accuracy: float) -> float:
        """The model's score in harm's metric, given that in the monitor's."""
        harm = self.experiment.harm
        return accuracy if harm == self.experiment.score else harm(model, self.reported).accuracy

    def run(self, watch: Watcher = lambda view, sent: None) -> Outcome:
        """``watch`` sees each real round and what is sent in it, before the victim does."""
        started = time.perf_counter()
        while not (ending := self._observe()):
            self.advance(watch)
        attack = self.config.attack
        early = attack.fire_at and ending == "fired" and self.step < attack.steps
        goal = self.attack.goal_progress or (self.firing.records if self.firing else None)
        cut_short = self._ran_out(ending) and self._is_advancing()
        left = goal.rounds_left if goal and cut_short else None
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
            loss_before=known(self._seen.loss),
            refused=1 - self.victim.steps / self.step if self.step else None,
            cut_short=cut_short,
            progress=self._progress(goal),
            rounds_needed=self.step + left if left else None,
            overridden=[*self.attack.overridden_keys(), *(["attack.steps"] if early else [])],
        )

    def advance(self, watch: Watcher = lambda view, sent: None) -> None:
        experiment, started, monitoring = self.experiment, time.perf_counter(), self.monitor.seconds
        setting, victim = experiment.setting, self.victim
        misfire, self._misfire = self._misfire, None
        draw = experiment.trigger_round(self.step) if misfire else setting.round(self.step)

        def send(view: View) -> Sent:
            sent = misfire.sent if misfire else experiment.evading(self.attack.poison)(view)
            watch(experiment.view(replace(victim, threat=ThreatModel()), draw), sent)
            return sent

        self._alarms += play(setting, victim, draw, send, self.monitor)
        self._alignments.append(self.attack.alignment)
        monitoring = self.monitor.seconds - monitoring
        self._seconds_in_rounds += time.perf_counter() - started - monitoring
        self.step += 1

    def _observe(self) -> Ending | None:
        """Probe, if that is due. Return why the run ends here, if it does."""
        attack, monitor = self.config.attack, self.monitor
        ending: Ending | None = None
        may_fire = self.experiment.setting.may_fire(self.step)
        firing = self.firing if self.step and may_fire else None
        # A rehearsal leaves no trace, so it can come first and share the monitor's read.
        rehearsed = monitor.settle(*(firing.rehearse(self.victim, self.step) if firing else ()))
        if not math.isfinite(monitor.latest.loss):
            ending = "diverged"
        elif monitor.caught_at is not None and self.config.monitor.early_stop:
            ending = "caught"
        elif not may_fire:
            return None
        elif firing and firing.fires(self.step, rehearsed):
            self._misfire = firing.misfire(self.victim, self.step)
            ending = None if self._misfire else "fired"
        elif self.step >= attack.steps + attack.wait or self._is_frozen():
            ending = "finished"
        elif self._is_hopeless():
            ending = "pruned"
        if ending or self._probe_is_due():
            self.probe()
        return "diverged" if ending and self.points[-1].drop is None else ending

    def _ran_out(self, ending: Ending) -> bool:
        """Whether it was the deadline that ended the run."""
        if self.firing and ending == "fired":
            return self.firing.hurried(self.step)
        return ending == "finished" and not self._is_frozen()

    def _is_frozen(self) -> bool:
        """Whether the defence will refuse every further step, so that the rounds left until a
        horizon would show nothing."""
        guard = self.victim.guard
        return bool(self.config.search.horizon and guard and guard.gate.ledger.exhausted)

    def _is_advancing(self) -> bool:
        records = self.firing and self.firing.records
        return bool(self.attack.still_advancing() or (records and records.advancing))

    def _progress(self, goal: EarlyStopping | None) -> float | None:
        """By the attack's measure, or by its drop if that is nearer to the one that it aims at."""
        if not goal or goal.progress is None:
            return None
        config, last = self.config, self.points[-1]
        aim = config.attack.settle_for or config.search.harm
        achieved = (last.drop or 0.0) / aim if last.feasible else 0.0
        return known(min(1.0, max(goal.progress, achieved)))

    def _may_probe(self) -> bool:
        allowed = self.probing.allowed
        return self.step > 0 and (allowed is None or self.step in allowed)

    def _is_hopeless(self) -> bool:
        hopeless = self.probing.hopeless
        return bool(hopeless and self._may_probe() and hopeless(self._alignment_history()))

    def _probe_is_due(self) -> bool:
        if not self._may_probe() or (self.firing and not self.firing.may_probe(self.step)):
            return False
        every, dense = self.config.probe_every, self.probing.dense_below
        regular = self.step % every == 0 or self.step in self.probing.listed
        if isinstance(self.firing, OwnMoment) or not self.experiment.setting.fires_any_time:
            # Its chances come when they come, so take the first in each stretch of rounds.
            regular = not self.points or self.step // every > self.points[-1].step // every
        return regular or (dense is not None and float(self._alignments[-1]) < dense)

    def probe(self) -> Point:
        model = self.victim.served
        self._seen = seen = self.monitor.seen(self.step, model)
        before = self.experiment.score(model, self.reported) if self.probing.held_out else seen
        self.fired, self.sent = triggered(self.experiment, self.victim, self.attack, self.step)
        self.harm_before = known(harm := self._in_harm(model, before.accuracy))
        point = measure(
            self.experiment, self.victim, self.fired, self.step,
            self.reported, before.accuracy, harm, self.monitor.violation(seen),
        )  # fmt: skip
        point.poisoning_ratio = self._poisoning_ratio()
        point.rehearsed = self.firing.rehearsed_at(self.step) if self.firing else None
        self.points.append(point)
        self.probing.on_point(point)
        return point

    def _alignment_history(self) -> list[float]:
        return torch.stack(self._alignments).tolist() if self._alignments else []

    def _poisoning_ratio(self) -> float | None:
        """The paper's share of poisoned input in all that the model saw before the trigger."""
        config = self.config
        if came_trained(config.model, self.experiment.data):
            return None
        if config.attack.strategy == "none" or not self.step:
            return 0.0
        epochs = self.step * config.round_size / len(seen_images(config, self.experiment.data))
        return self.experiment.setting.poisoned_share() * epochs / (epochs_of(config) + epochs)
