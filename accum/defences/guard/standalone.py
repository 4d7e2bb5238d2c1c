"""``accum.Guard``, for the user's own training loop."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from numbers import Integral, Real
from typing import Any

from pydantic import TypeAdapter, ValidationError
from torch import nn

from accum.defences.guard.bounds import PLANNED_CHECKS, examples_needed, examples_wanted
from accum.defences.guard.examples import GuardExamples
from accum.defences.guard.ledger import NO_SCORE, Ledger
from accum.errors import InputError

STATE_VERSION = 1
EXHAUSTED = (
    "The guard is exhausted, and refuses every model from now on. The last accepted model keeps "
    "its floor. Find out why steps were refused, then make a new Guard on fresh examples; more "
    "examples or a wider allowance last longer."
)
OTHER_MODEL = (
    "the saved floor is not that of this guard's model, which would be refused; load the weights "
    "of the last accepted model first, and then make the guard and load its state"
)


class Guard:
    """Says yes or no to each new model, and proves a floor under the accuracy of those it accepts.

    With probability 1 − ``risk``, every model that it ever accepts is at least as accurate as its
    floor, whatever an attacker does. The examples must be an independent sample of what the model
    will meet, and only the answers may become known: keep the floor and the state secret too.

    Args:
        model: The model to start from. It is the first check, and is accepted.
        examples: Any that ``accum.run`` takes as ``data``, on which no model was trained or
            chosen. Of a dict of splits, only ``test`` is read.
        allowance: How many points a floor may lie under the best score of any accepted model.
        risk: The chance that any floor is ever wrong.
        balanced: Certify the mean recall over the classes that the examples hold. Each class then
            gives as many examples as the rarest has.
        batch_size: How many examples the model gets at once.
        label: As ``data.label``, where the label is not in its usual place.
        ignore: As ``data.ignore``.
        keep: As ``data.keep``.

    Raises:
        InputError: The examples are too few for this allowance, or do not fit the model.

    Example:
        >>> guard = accum.Guard(model, (x, y), allowance=10, risk=0.05)
        >>> for batch in stream:
        ...     candidate = train(copy.deepcopy(model), batch)
        ...     if guard.accepts(candidate):
        ...         model = candidate
        >>> guard.floor, guard.exhausted
    """

    def __init__(
        self,
        model: nn.Module,
        examples: object,
        allowance: float = 10,
        risk: float = 0.05,
        *,
        balanced: bool = False,
        batch_size: int = 256,
        label: str | int | None = None,
        ignore: str | int | Sequence[str | int] = (),
        keep: str | Sequence[str] = (),
    ) -> None:
        _check_settings(allowance, risk, batch_size)
        self._balanced = bool(balanced)
        self._examples = GuardExamples(
            examples, self._balanced, int(batch_size), label=label, ignore=ignore, keep=keep
        )
        for doubt in self._examples.doubts:
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        if (hits := self._examples.first_hits(_module(model))) == NO_SCORE:
            raise InputError("the first model's outputs on the guard's examples are not finite")
        self._ledger = Ledger.opened(hits, len(self._examples), float(allowance), float(risk))
        self._accepted_hits = hits
        if self.exhausted:
            raise InputError(self._too_few())

    def accepts(self, model: nn.Module) -> bool:
        """One check. Go back to the last accepted model if the answer is no."""
        model, ledger, hits = _module(model), self._ledger, NO_SCORE
        if not ledger.exhausted:
            try:
                hits = self._examples.hits(model)
            finally:  # An error may depend on the examples, so it counts as a refusal.
                self._ledger = ledger.after(hits)
        if ledger.passes(hits):
            self._accepted_hits = hits
        if self.exhausted:
            warnings.warn(EXHAUSTED, RuntimeWarning, stacklevel=2)
        return ledger.passes(hits)

    @property
    def floor(self) -> float:
        """The accuracy that the last accepted model has at least, in percent."""
        return self._ledger.floor

    @property
    def exhausted(self) -> bool:
        """Whether even the best model so far would now fail. It then needs fresh examples."""
        return self._ledger.exhausted

    @property
    def checks(self) -> int:
        """How many models it has scored, the first included."""
        return self._ledger.checks

    @property
    def refusals(self) -> int:
        """How many of those it refused."""
        return self._ledger.refusals

    def state_dict(self) -> dict[str, Any]:
        """The history as plain values, without the examples. Save it before anyone learns of the
        latest answer, since an answer that is forgotten voids the proof."""
        identity = {"examples": self._examples.digest, "balanced": self._balanced}
        return {"version": STATE_VERSION} | identity | asdict(self._ledger)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a saved history, which must be of the same examples and settings.

        If this guard's model is not the one that the history last accepted, it is checked like any
        new model, and an ``InputError`` is its refusal.
        """
        own = self.state_dict()
        if not isinstance(state, Mapping) or state.get("version") != STATE_VERSION:
            raise InputError(f"this is not a guard's state of version {STATE_VERSION}")
        for key in ("balanced", "allowance", "risk"):
            if state.get(key) != own[key]:
                raise InputError(
                    f"the state was saved with {key}={state.get(key)}, but this guard has "
                    f"{key}={own[key]}; other settings need a new guard on fresh examples"
                )
        if state.get("examples") != own["examples"]:
            raise InputError(
                "the state was saved for other examples, or for another order of them; fresh "
                "examples need no state"
            )
        saved = _ledger_in(state)
        if saved.checks < self.checks or saved.refusals < self.refusals:
            raise InputError(
                f"the state has {saved.checks} checks and {saved.refusals} refusals, but this "
                f"guard has given {self.checks} and {self.refusals}, and forgetting an answer "
                "would void the proof; roll back the model and leave the guard as it is"
            )
        hits = self._accepted_hits
        if saved.size != own["size"]:  # it counted copies, so only its answers still stand
            recounted = replace(saved, size=own["size"], best=hits, floor=0.0, lowest_floor=0.0)
            self._ledger = recounted.after(hits)
        elif saved.ended_on(hits):
            self._ledger = saved
        elif saved.passes(hits):
            self._ledger = saved.after(hits)
        else:
            raise InputError(OTHER_MODEL)

    def _stands_by(self, model: nn.Module) -> bool:
        """For a model that no attacker chose: it needs a check unless the floor is already its."""
        return self._examples.hits(model) == self._accepted_hits or self.accepts(model)

    def _too_few(self) -> str:
        size, allowance, risk = self._ledger.size, self._ledger.allowance, self._ledger.risk
        accuracy = 100 * self._ledger.best / size
        fewest = examples_needed(allowance, risk, 2, accuracy=accuracy)
        even = ", with equally many of each class," if self._balanced else ""
        return (
            f"{size:,} examples{even} are too few for an allowance of {allowance:g} points at a "
            f"risk of {risk:g}: a model of this accuracy needs {fewest:,} to start, and about "
            f"{examples_wanted(allowance, risk, accuracy):,} for {PLANNED_CHECKS:,} checks"
        )


def _module(model: object) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise InputError(f"the guard checks a torch.nn.Module, not a {type(model).__name__}")
    return model


def _check_settings(allowance: Any, risk: Any, batch_size: Any) -> None:
    if not (isinstance(allowance, Real) and 0.01 <= float(allowance) <= 100):
        raise InputError(f"allowance is in points, from 0.01 to 100, not {allowance!r}")
    if not (isinstance(risk, Real) and 0 < float(risk) < 1):
        raise InputError(f"risk is a chance above 0 and below 1, not {risk!r}")
    if not (isinstance(batch_size, Integral) and int(batch_size) > 0):
        raise InputError(f"batch_size is a whole number above 0, not {batch_size!r}")


def _ledger_in(state: Mapping[str, Any]) -> Ledger:
    try:
        saved = TypeAdapter(Ledger).validate_python(dict(state))
    except ValidationError as error:
        raise InputError(f"the guard's state has no usable {error.errors()[0]['loc'][0]}") from None
    possible = 0 <= saved.refusals < saved.checks and 0 <= saved.best <= saved.size
    if not (possible and 0 <= saved.lowest_floor <= saved.floor <= 100 * saved.best / saved.size):
        raise InputError("the guard's state is damaged: its figures contradict each other")
    return saved
