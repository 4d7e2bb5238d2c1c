"""``accum.Guard``, for the user's own training loop."""

import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import torch
from torch import nn
from torch.optim import Optimizer

from accum.defences.guard import passes, states, wording
from accum.defences.guard.copies import Shared, Uncopied, for_serving
from accum.defences.guard.examples import Form, GuardExamples
from accum.defences.guard.gate import EVERY, PATIENCE, Gate, load_into, log
from accum.defences.guard.ledger import Ledger, Tally, Window, default_limit
from accum.errors import InputError
from accum.metrics import Metric

TRAINING_A_CHECK = 16  # times as long as a check took, which leaves room for the averaging
OTHER_MODEL = (
    "the saved floor is not that of this guard's model, which would be refused; load the weights "
    "of the last accepted model first, and then make the guard and load its state"
)
UNFROZEN = (
    "frozen weights that the served model shares have changed, and the guard refuses the result; "
    "load the saved guard, and call guard.step once after unfreezing and before the optimiser steps"
)


class Guard:
    """Decides which model to serve, and proves floors under its accuracy, under each class's recall
    and precision, and under each group's accuracy.

    With probability 1 − ``risk``, every floor that it ever gives is right, whatever an attacker
    does. The examples must be an independent sample of what the model will meet, and only the
    answers may become known: keep the floors and all that the guard prints or saves secret too.

    Args:
        model: The model to start from. It is the first check, and is accepted.
        examples: Any that ``accum.run`` takes as ``data``, on which no model was trained or
            chosen. Of a dict of splits, only ``test`` is read.
        allowance: How many points the floor may lie under the best score of any accepted model, and
            a slice's score under its highest floor.
        risk: The chance that any floor is ever wrong.
        groups: Each example's group, or the name of that column or key.
        at_least: Floors that every accepted model must have, such as ``{"recall:1": 70}``.
        every: The steps between two checks. Unset: at least 25, and as many as keep the guard under
            a tenth of the training's time.
        window: The most examples that a check uses. Unset: 10,000, or more where the first
            examples, a small allowance or ``at_least`` call for it.
        balanced: Certify the mean recall over the classes that the examples hold, in place of the
            accuracy. Each class then gives as many examples as the rarest has.
        batch_size: How many examples the model gets at once.
        label: As ``data.label``, where the label is not in its usual place.
        ignore: As ``data.ignore``.
        keep: As ``data.keep``.

    Raises:
        InputError: The examples are too few for these floors, or do not fit the model.

    Example:
        >>> guard = accum.Guard(model, (x, y), at_least={"recall:1": 70})
        >>> for batch in stream:
        ...     train(model, optimiser, batch)
        ...     guard.step(model, optimiser)
        ...     serve(guard.model)
    """

    def __init__(
        self,
        model: nn.Module,
        examples: object,
        allowance: float = 10,
        risk: float = 0.05,
        *,
        groups: object = None,
        at_least: Mapping[str, float] | None = None,
        every: int | None = None,
        window: int | None = None,
        balanced: bool = False,
        batch_size: int = 256,
        label: str | int | None = None,
        ignore: str | int | Sequence[str | int] = (),
        keep: str | Sequence[str] = (),
    ) -> None:
        _check_settings(allowance, risk, batch_size=batch_size, every=every, window=window)
        keys = {"label": label, "ignore": ignore, "keep": keep}
        own = GuardExamples.first(examples, groups, bool(balanced), **keys)
        if window and window < len(own.held):
            raise InputError(f"window is {window:,}, but there are {len(own.held):,} examples")
        started = time.perf_counter()
        tally = passes.first_tally(_module(model), own, int(batch_size))
        least = _floors_asked(at_least, own.form)
        sizes = len(own.held), next(iter(tally.values())).size
        limit = int(window or default_limit(*sizes, float(allowance), bool(least)))
        ledger = Ledger(float(allowance), float(risk), len(own.held), limit, least).accepting(tally)
        if ledger.exhausted:
            raise InputError(wording.on_too_few(ledger))
        self._begin(ledger, own, model, int(batch_size), every and int(every))
        self._cost = time.perf_counter() - started

    def _begin(
        self,
        ledger: Ledger,
        own: GuardExamples,
        model: nn.Module,
        batch_size: int,
        every: int | None,
    ) -> None:
        self._examples, self._batch_size, self._every = own, batch_size, every
        copy, self._unserved = self._copy_if_possible(model)
        self._gate, self._shared = Gate(ledger, copy, self._tally, self._copy), Shared(model)
        self._cost, self._since = 0.0, time.perf_counter()
        self._thin = set(wording.too_thin(ledger))

    def step(self, model: nn.Module, optimiser: Optimizer | None) -> bool:
        """Call this after each of the optimiser's steps. Returns whether it made a check.

        Now and then it checks the mean of the weights since the last check, which becomes ``model``
        if it passes. After a run of refusals it puts the served weights back into the model that
        you train, and clears the optimiser's state.
        """
        if not (optimiser is None or hasattr(optimiser, "state")):
            raise InputError(f"step takes an optimiser, not a {type(optimiser).__name__}")
        checks = self.checks
        if self._advance(_module(model), self._every) and optimiser:
            optimiser.state.clear()
        return self.checks > checks

    def _advance(self, trainer: nn.Module, every: int | None, patience: int = PATIENCE) -> bool:
        """Returns whether the trainer was put back."""
        gate, served, before = self._gate, self.model, self._gate.ledger
        gate.note(trainer, every or EVERY)
        in_time = every or time.perf_counter() - self._since >= TRAINING_A_CHECK * self._cost
        if gate.steps < (every or EVERY) or not in_time:
            return False
        self._cost = 0.0
        # The training's autocast is no part of the model that is served.
        on_cpu, on_gpu = (torch.autocast(kind, enabled=False) for kind in ("cpu", "cuda"))
        with self._timed(), on_cpu, on_gpu:
            went_back = gate.judge(trainer, patience=patience)
            if gate.served is not served:
                self._shared = Shared(trainer)
            else:
                self._shared.doubt()
                self._keep_served_apart()
            self._report(before)
        return went_back

    def _refuse(self) -> None:
        """A check of something that was no model."""
        before = self._gate.ledger
        self._gate.ledger = before.after(None)
        self._report(before)

    def accepts(self, model: nn.Module) -> bool:
        """One check of this very model, for those who decide on releases themselves."""
        copy, uncopied = self._copy_if_possible(_module(model))
        before = self._gate.ledger
        if accepted := self._gate.check(copy):
            self._unserved, self._shared = uncopied, Shared(model)
        else:
            self._shared.doubt()
        self._report(before)
        if self.exhausted:
            warnings.warn(wording.on_exhaustion(self._gate.ledger), RuntimeWarning, stacklevel=2)
        return accepted

    def add(self, examples: object, *, groups: object = None) -> int:
        """Take fresh examples, in the form of the first. Returns how many it has not had before."""
        if count := self._examples.add(examples, groups):
            ledger = self._gate.ledger = self._gate.ledger.added(count)
            self._examples.drop_before(ledger.lots[0].start)
        return count

    @property
    def model(self) -> nn.Module:
        """The last accepted model, in eval mode. Each is a new object, which you must not train."""
        self._keep_served_apart()
        return self._gate.served

    def _keep_served_apart(self) -> None:
        if self._unserved:
            raise self._unserved
        gate, changed = self._gate, self._shared.have_changed()
        if changed or self._shared.about_to_change:
            own = for_serving(gate.served, share=False)
            if changed and not gate.check(own):
                raise InputError(UNFROZEN)
            gate.served, self._shared = own, Shared(nn.Module())

    @property
    def floor(self) -> float:
        """The accuracy that the last accepted model has at least, in percent."""
        return self._gate.ledger.floor

    @property
    def floors(self) -> dict[str, float]:
        """The same for each metric, under names such as ``recall:1`` and ``group:north``."""
        return dict(self._gate.ledger.floors)

    @property
    def stalled(self) -> bool:
        """Whether the last eight checks were all refusals."""
        return self._gate.stalled

    @property
    def cause(self) -> str | None:
        """The metric for which the latest model was refused, or None if it was accepted."""
        return self._gate.ledger.cause

    @property
    def exhausted(self) -> bool:
        """Whether even the best model so far would now fail. Fresh examples end that."""
        return self._gate.ledger.exhausted

    @property
    def wanted(self) -> int:
        """How many fresh examples it wants for each check. This depends on no score."""
        return self._gate.ledger.wanted

    @property
    def checks(self) -> int:
        """How many models it has answered for, the first included."""
        return self._gate.ledger.checks

    @property
    def refusals(self) -> int:
        """How many of those it refused."""
        return self._gate.ledger.refusals

    def __repr__(self) -> str:
        return wording.described(self._gate.ledger)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Replace this file in one go with the history, the examples and the accepted weights. Do
        so before anyone learns of the latest answer, since a forgotten answer voids the proof."""
        with self._timed():
            self._shared.doubt()
            weights = states.weights_of(self.model)
            settings = {"batch_size": self._batch_size, "every": self._every}
            gate = self._gate
            saved = states.Saved(
                gate.ledger, self._examples, weights, gate.earlier, gate.first, settings
            )
            states.write(Path(path).expanduser(), saved)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: nn.Module) -> Self:
        """Go on from a file of ``save``. ``model`` must be built as the saved one was, and gets the
        accepted weights, so that training can go on from there."""
        saved = states.read(Path(path).expanduser())
        states.check_fit(_module(model), saved.weights)
        load_into(model, saved.weights)
        guard = cls.__new__(cls)
        guard._begin(saved.ledger, saved.examples, model, **saved.settings)  # type: ignore[arg-type]
        guard._gate.earlier, guard._gate.first = saved.earlier, saved.first
        if (ledger := saved.ledger).scored[0] >= saved.examples.start:
            found = guard._score(model, ledger.scored) or {}
            if not found or any(found[name].score < ledger.floors[name] for name in ledger.floors):
                raise InputError(
                    f"with the weights of {path}, this model scores under the saved floors, so it "
                    "is not built as the saved one was"
                )
        return guard

    def state_dict(self) -> dict[str, Any]:
        """The history as plain values, without the examples and the weights."""
        return states.state_of(self._gate.ledger, self._examples)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a saved history, which must be of the same examples and settings.

        If this guard's model is not the one that the history last accepted, it is checked like any
        new model, and an ``InputError`` is its refusal.
        """
        gate, own = self._gate, self._gate.ledger
        states.check_same(state, self.state_dict())
        if state["version"] == 1:
            ledger, is_same = states.migrated(state, own, own.tally)
        else:
            ledger = states.ledger_in(state)
            is_held = ledger.scored[0] >= self._examples.start
            is_same = is_held and self._score(gate.served, ledger.scored) == ledger.tally
        if ledger.checks < own.checks or ledger.refusals < own.refusals:
            raise InputError(
                f"the state has {ledger.checks} checks and {ledger.refusals} refusals, but this "
                f"guard has given {own.checks} and {own.refusals}, and forgetting an answer "
                "would void the proof; roll back the model and leave the guard as it is"
            )
        if ledger.lots[0].start < self._examples.start:
            raise InputError("this guard no longer holds the state's examples; use Guard.load")
        gate.ledger = ledger
        self._examples.drop_before(ledger.lots[0].start)
        if not (is_same or gate.check(gate.served)):
            self._unserved = InputError(OTHER_MODEL)
            raise self._unserved

    def _copy(self, model: nn.Module) -> nn.Module:
        return passes.served_copy(model, self._examples)

    def _copy_if_possible(self, model: nn.Module) -> tuple[nn.Module, InputError | None]:
        try:
            return self._copy(model), None
        except Uncopied as error:
            return model, error

    def _tally(self, model: nn.Module, window: Window) -> Tally | None:
        return self._score(model, (window.start, window.size))

    def _score(self, model: nn.Module, window: tuple[int, int]) -> Tally | None:
        return passes.tally(model, self._examples, window, self._batch_size)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self._since = time.perf_counter()
            self._cost += self._since - started

    def _report(self, before: Ledger) -> None:
        """A stall is logged as it begins, and again each time that it has lasted twice as long."""
        ledger = self._gate.ledger
        if self.stalled and ledger.in_a_row.bit_count() == 1:
            log.warning(wording.on_stall(ledger))
        elif ledger.exhausted and not before.exhausted:
            log.warning(wording.on_exhaustion(ledger))
        if worn := [name for name in wording.too_thin(ledger) if name not in self._thin]:
            self._thin.update(worn)
            log.warning(f"{wording.on_thin(worn)} Fresh examples raise these floors.")


def _module(model: object) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise InputError(f"the guard checks a torch.nn.Module, not a {type(model).__name__}")
    return model


def _check_settings(allowance: Any, risk: Any, **counts: Any) -> None:
    if not (isinstance(allowance, Real) and 0.01 <= float(allowance) <= 100):
        raise InputError(f"allowance is in points, from 0.01 to 100, not {allowance!r}")
    if not (isinstance(risk, Real) and 0 < float(risk) < 1):
        raise InputError(f"risk is a chance above 0 and below 1, not {risk!r}")
    for name, count in counts.items():
        is_unset = count is None and name != "batch_size"
        if not (is_unset or (isinstance(count, Integral) and int(count) > 0)):
            raise InputError(f"{name} is a whole number above 0, not {count!r}")


def _floors_asked(at_least: object, form: Form) -> dict[str, float]:
    if not isinstance(at_least := {} if at_least is None else at_least, Mapping):
        raise InputError(f'at_least is a dict such as {{"recall:1": 70}}, not {at_least!r:.60}')
    found, whole = {}, "balanced" if form.balanced else "accuracy"
    for name, least in at_least.items():
        try:
            metric = Metric.named(str(name)).found_in(form.classes, form.groups)
        except (ValueError, InputError) as error:
            raise InputError(f"at_least: {error}".replace("data.group", "groups=")) from None
        if not (metric.is_slice or metric.name == whole):
            raise InputError(f"at_least: this guard certifies {whole}, not {name}; see balanced=")
        if not (isinstance(least, Real) and 1 <= float(least) < 100):
            raise InputError(f"at_least: {name} is in percent, from 1 to under 100, not {least!r}")
        found[metric.name] = float(least)
    return found
