"""The guard as the last link of a simulated defence."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from torch import nn

from accum.config.defence import DefenceConfig
from accum.data.dataset import Batch, Examples
from accum.defences.base import Context, Defence
from accum.defences.guard.bounds import examples_wanted
from accum.defences.guard.gate import Gate
from accum.defences.guard.ledger import WINDOW, Count, Ledger, Tally, Window
from accum.defences.guard.scoring import answers_of, tally_of, unchanged
from accum.metrics import Metric
from accum.models.learner import Learner
from accum.models.scoring import logits


class Scoring:
    """Gives a model's tally on these examples."""

    def __init__(self, examples: Examples, batch: Batch, context: Context) -> None:
        self.examples, self.batch, self._context = examples, batch, context
        self._present = np.unique(examples.labels).tolist()

    def __call__(self, model: nn.Module) -> Tally | None:
        with unchanged(model):
            answers = answers_of(logits(model, self.batch.x)).cpu().numpy()
        whole, names = Metric(self._context.config.metric), self._context._names
        return tally_of(answers, self.examples, whole, *names, self._present)

    def on(self, examples: Examples, batch: Batch) -> "Scoring":
        return Scoring(examples, batch, self._context)


class GuardLink(Defence):
    """Its config must be ``Config.defence_in_force``, where the unset keys are filled in.

    With too few examples it starts exhausted and does not raise, since an attacker's stand-in has
    only what the attacker owns.
    """

    secret = True

    @classmethod
    def reserves(cls, config: DefenceConfig, training_images: int) -> int:
        """How many examples it asks for. ``simulation.pools`` decides how many the data can
        spare."""
        return config.examples or examples_wanted(config.allowance, config.risk)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        own, model = context.trusted, context.learner.model
        self.scoring = Scoring(own, own.batch(slice(None), context.device), context)
        self._first_tally = self.scoring(model) or {self.config.metric: Count(0, len(own))}
        self.first = self._opened(len(own))
        self.gate = Gate(self.first, model, partial(_scaled, self.scoring), copy.deepcopy)
        self.exhausted_at = 0 if self.first.exhausted else None
        self.lowest = self.first.floors
        """Each metric's lowest floor so far."""

    def _opened(self, size: int) -> Ledger:
        ledger = Ledger(self.config.allowance, self.config.risk, size, max(size, WINDOW))
        return ledger.accepting(_times(self._first_tally, size / len(self.scoring.examples)))

    def step(self, learner: Learner, step: int, is_trigger: bool) -> None:
        """As ``Guard.step``. A trigger is checked at once and by itself, since an attacker who has
        the last round before a check could put the mean there."""
        gate = self.gate
        gate.note(learner.model, self.config.every)
        if is_trigger or gate.steps >= self.config.every:
            if gate.judge(learner.model, averaged=not is_trigger):
                learner.forget()
            floors = gate.ledger.floors
            self.lowest = {name: min(floor, floors[name]) for name, floor in self.lowest.items()}
            if self.exhausted_at is None and gate.ledger.exhausted:
                self.exhausted_at = step + 1

    def follow(self, real: Self) -> None:
        """For a stand-in: take over what everyone can see or count, and nothing that is secret. Its
        scores count as if of as many examples as the real ones, or it would refuse far more."""
        known = real.gate.ledger
        counts = {"checks": known.checks, "refusals": known.refusals, "in_a_row": known.in_a_row}
        ledger = replace(self._opened(known.examples), **counts)  # type: ignore[arg-type]
        self.gate = replace(real.gate, ledger=ledger, tally=self.gate.tally).fork()

    def _fork(self, shared: Iterable[object]) -> Self:
        other = copy.copy(self)
        other.gate = self.gate.fork()
        return other


def _scaled(scoring: Scoring, model: nn.Module, window: Window) -> Tally | None:
    return (tally := scoring(model)) and _times(tally, window.size / len(scoring.examples))


def _times(tally: Tally, factor: float) -> Tally:
    return {name: Count(*(round(n * factor) for n in count)) for name, count in tally.items()}
