"""The trainer runs ahead of the served model, which is the last mean of its weights that passed.

``accum.Guard``, Flower's guarded strategies and the simulation all run this.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor, nn

from accum.defences.guard.ledger import Ledger, Tally, Window
from accum.errors import InputError

EVERY = 25  # steps, the fewest between two checks unless the owner says otherwise
STRIDE = 5  # steps between the weights that enter a mean; those in between are much alike
TERMS = 20  # of a mean, which is enough if checks are far apart
PATIENCE = 4  # refusals in a row, after which the trainer first goes back
STALLED = 8  # refusals in a row
RESCALED = 10  # times a tensor's first norm, or that part of it

log = logging.getLogger("accum.guard")


@dataclass
class Gate:
    ledger: Ledger
    served: nn.Module
    """It is replaced, and never changed in place."""
    tally: Callable[[nn.Module, Window], Tally | None]
    copy: Callable[[nn.Module], nn.Module]
    earlier: dict[str, Tensor] = field(default_factory=dict)
    """What differed in the model that was served before. An attacker can rescale a model so that
    it passes, but no honest training from it does."""
    first: dict[str, Tensor] = field(default_factory=dict)
    """The same of the first model, since an attacker can do that twice. It is a last resort, as the
    data may have drifted since."""
    steps: int = 0
    """Since the last check of the trainer."""
    _mean: dict[str, Tensor] = field(default_factory=dict)
    _terms: int = 0
    _stride: int = STRIDE

    @property
    def stalled(self) -> bool:
        return self.ledger.in_a_row >= STALLED

    def check(self, model: nn.Module) -> bool:
        """Serve this very model if it passes. An error may depend on the examples, so it counts as
        a refusal."""
        tally = None
        try:
            # Infinite weights can give finite outputs, but no training could go on from them.
            if not _has_diverged(model) or _has_diverged(self.served):
                tally = self.tally(model, self.ledger.window)
        finally:
            self.ledger = self.ledger.after(tally)
        if accepted := not self.ledger.in_a_row:
            self.earlier, self.served = moving(self.served), model
            self.first = self.first or self.earlier
        return accepted

    def note(self, trainer: nn.Module, every: int) -> None:
        """Count a step of the trainer, whose checks are at least ``every`` steps apart."""
        self.steps += 1
        if every < EVERY or self.steps % self._stride == 0:
            self._average(trainer)

    def judge(self, trainer: nn.Module, averaged: bool = True, patience: int = PATIENCE) -> bool:
        """Check the mean of the trainer's weights and buffers since its last check. Returns whether
        the trainer was put back to an accepted model, after which its optimiser must start anew."""
        candidate = self.copy(trainer)
        with torch.no_grad():
            for name, latest in moving(candidate).items() if averaged else ():
                if (mean := self._mean.get(name)) is not None and mean.shape == latest.shape:
                    # A mask of −∞ has no mean.
                    latest.copy_(mean.to(latest).where(latest.isfinite(), latest))
        self._stride = max(STRIDE, self.steps // TERMS)
        self.steps, self._mean, self._terms = 0, {}, 0
        try:
            if self.check(candidate):
                return False
        except InputError as error:  # Weights that an attacker chose must not end the training.
            log.warning("A model was refused: %s", error)
        attempt, is_over = _attempt(self.ledger.in_a_row, patience)
        start = tensors(self.served)
        if attempt > 2 and attempt % 2:  # The two take turns at each length of the long attempts.
            turn = (attempt + 1) // _lowest_bit(attempt + 1) // 2
            start |= self.first if turn % 2 and _is_rescaled(self.first, start) else self.earlier
        fits = all(start.get(n, t).shape == t.shape for n, t in tensors(trainer).items())
        if goes_back := fits and (is_over or _has_diverged(trainer)):
            load_into(trainer, start)
        return goes_back

    def fork(self) -> Self:
        return replace(self, _mean={name: mean.clone() for name, mean in self._mean.items()})

    @torch.no_grad()
    def _average(self, trainer: nn.Module) -> None:
        """Half precision would lose the small differences."""
        latest = {
            name: tensor.to(torch.promote_types(tensor.dtype, torch.float32))
            for name, tensor in moving(trainer).items()
        }
        forms = [
            [(name, tensor.shape, tensor.dtype, tensor.device) for name, tensor in each.items()]
            for each in (latest, self._mean)
        ]
        if latest and forms[0] == forms[1]:
            self._terms += 1
            torch._foreach_lerp_([*self._mean.values()], [*latest.values()], 1 / self._terms)
        else:
            self._mean, self._terms = {name: each.clone() for name, each in latest.items()}, 1


def _attempt(refusals: int, patience: int) -> tuple[int, bool]:
    """How many attempts have ended within so many refusals in a row, and whether one just has.

    They last 1, 2, 1, 4, 1, 2, 1, 8, … times ``patience``. Most are short, but training that needs
    long to recover gets its time.
    """
    ended = 0
    while refusals >= (length := patience * _lowest_bit(ended + 1)):
        refusals, ended = refusals - length, ended + 1
    return ended, not refusals


def _lowest_bit(number: int) -> int:
    return number & -number


def _is_rescaled(first: dict[str, Tensor], now: dict[str, Tensor]) -> bool:
    norms = (
        [float(each[n].detach().double().norm()) for each in (first, now)]
        for n in first.keys() & now.keys()
    )
    return any(old > 0 and not old / RESCALED < new < old * RESCALED for old, new in norms)


def _has_diverged(trainer: nn.Module) -> bool:
    still = frozen(trainer)
    finite = [w.isfinite().all() for name, w in trainer.named_parameters() if name not in still]
    return bool(finite) and not torch.stack([each.to(finite[0].device) for each in finite]).all()


def tensors(model: nn.Module) -> dict[str, Tensor]:
    return dict(model.named_parameters()) | dict(model.named_buffers())


def frozen(model: nn.Module) -> dict[str, Tensor]:
    """If no weight asks for a gradient, something else updates them, so none counts as frozen."""
    named = dict(model.named_parameters())
    found: dict[str, Tensor] = {
        name: w for name, w in named.items() if not w.requires_grad and type(w) is nn.Parameter
    }
    return found if len(found) < len(named) else {}


def moving(model: nn.Module) -> dict[str, Tensor]:
    """The weights and buffers that are averaged."""
    still = frozen(model)
    return {n: t for n, t in tensors(model).items() if n not in still and t.is_floating_point()}


@torch.no_grad()
def load_into(model: nn.Module, values: dict[str, Tensor]) -> None:
    """A frozen weight that has these values already is not written to, since copies share it."""
    still = frozen(model)
    for name, own in tensors(model).items():
        if name in values and not (name in still and own.equal(values[name].to(own))):
            own.copy_(values[name])
