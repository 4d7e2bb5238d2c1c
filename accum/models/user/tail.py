"""What is left of a network once its frozen start has been computed for every example.

The cut is found by tracing a pass, so the network need not be a ``Sequential``. Nothing is taken on
trust: the rest must give the network's own logits, in both modes and on every example.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from accum.data.kinds import InputKind, Part
from accum.models.gradients.basic import flat, set_weights, weights
from accum.models.gradients.graphs import leaves
from accum.models.modes import buffers_kept, passive
from accum.models.user.comparisons import perturb, same
from accum.models.user.frozen import frozen_weights
from accum.models.user.tracing import Slot, Step, Trace, mapped
from accum.models.user.wrapper import UserModel
from accum.randomness import apart

TOLERANCE = 1e-3  # of the largest value; a deep network magnifies rounding


class NoCut(Exception):
    """The network has no frozen start that is worth computing once, or safe to."""


@dataclass(frozen=True)
class Plan:
    inputs: tuple[int, ...]
    programs: tuple[tuple[list[Step], int], ...]
    """The steps and the slot of the logits, in eval mode and then in train mode."""

    def __deepcopy__(self, memo: object) -> Self:
        return self


class Tail(nn.Module):
    """The rest of the network. It has only the layers that it needs, under their own names."""

    def __init__(self, network: nn.Module, plan: Plan) -> None:
        super().__init__()
        steps = [step for program, _ in plan.programs for step in program]
        used = {key for s in steps for key in (s.target, *s.reads) if isinstance(key, str)}
        _fill(self, network, "", used)
        self._plan = plan

    def forward(self, *inputs: Tensor) -> Tensor:
        values = dict(zip(self._plan.inputs, inputs, strict=True))

        def filled(value: Any) -> Any:
            if isinstance(value, Slot):
                key = value.key
                return attrgetter(key)(self) if isinstance(key, str) else values[key]
            return inputs[0].device if isinstance(value, torch.device) else value

        steps, last = self._plan.programs[self.training]
        for target, given, results, _ in steps:
            args, kwargs = mapped(given, filled)
            run = attrgetter(target)(self) if isinstance(target, str) else target
            values.update(zip(results, leaves(run(*args, **kwargs), Tensor), strict=True))
        return values[last]


def _fill(part: nn.Module, whole: nn.Module, prefix: str, used: set[str]) -> nn.Module:
    for name, weight in whole.named_parameters(recurse=False):
        if weight.requires_grad or prefix + name in used:
            part._parameters[name] = weight
    part._buffers.update(
        {n: b for n, b in whole.named_buffers(recurse=False) if prefix + n in used}
    )
    for name, child in whole.named_children():
        kept = (
            child if prefix + name in used else _fill(nn.Module(), child, f"{prefix}{name}.", used)
        )
        if kept is child or kept._modules or kept._parameters or kept._buffers:
            part._modules[name] = kept
    return part


class Cut:
    """Finds where the frozen start ends, on the few examples ``x``. ``model`` is unchanged."""

    def __init__(self, model: UserModel, x: Tensor) -> None:
        self._model, start = model, flat(weights(model)).detach()
        try:
            with apart():
                perturb(model)  # a head of zeros would agree with anything
            traces, lasts = zip(
                *(self._traced(x, train)[:2] for train in (False, True)), strict=True
            )
            self._plan = _planned(traces, lasts, len(x))
            self._targets = [step.target for step in traces[0].steps]
            found = [traces[0].values[slot] for slot in self._plan.inputs]
            parts = tuple(Part(None, tuple(each.shape[1:]), _type_of(each)) for each in found)
            self.kind, self.tail = InputKind("values", parts), Tail(model.users_network, self._plan)
            if 2 * len(frozen_weights(self.tail)) > len(frozen_weights(model.users_network)):
                raise NoCut
            # Each example's values must be the same whatever the batch.
            rows = self.rows(x)
            _check_same(torch.tensor(self.rows(x[1:-1])), torch.tensor(rows[1:-1]))
            self._check(torch.tensor(rows[1:]), self._traced(x[1:], True)[2], True)
        finally:
            set_weights(model, start)

    def rows(self, x: Tensor) -> np.ndarray:
        """The tail's inputs for these examples, side by side."""
        trace, _, scores = self._traced(x, False, self._plan.inputs)
        if [step.target for step in trace.steps] != self._targets:
            raise NoCut
        rows = torch.cat(
            [trace.values[n].reshape(len(x), -1).float() for n in self._plan.inputs], 1
        )
        self._check(rows, scores, False)
        return rows.cpu().numpy()

    def _traced(
        self, x: Tensor, train: bool, kept: Iterable[int] | None = None
    ) -> tuple[Trace, Any, Tensor]:
        model = self._model
        with apart(device=x.device), torch.no_grad(), passive(model, train), buffers_kept(model):
            trace = Trace(model.users_network, None if kept is None else set(kept))
            with trace.recording():
                output = model.unadapted(x)
        scores = model.scores_in(output, len(x))
        return trace, trace.slot_of(scores), scores

    def _check(self, rows: Tensor, scores: Tensor, train: bool) -> None:
        model = self._model
        with apart(device=rows.device), torch.no_grad(), passive(model, train), buffers_kept(model):
            self.tail.training = train  # its layers are the model's, and have their mode
            _check_same(self.tail(*self.kind.arguments(rows.clone())[0]), scores)
        self.tail.training = True


def _type_of(tensor: Tensor) -> torch.dtype:
    return torch.float32 if tensor.is_floating_point() else tensor.dtype


def _check_same(found: Tensor, wanted: Tensor) -> None:
    if not (wanted.isfinite().all() and same(found, wanted, TOLERANCE)):
        raise NoCut


def _planned(traces: tuple[Trace, ...], lasts: tuple[Any, ...], count: int) -> Plan:
    """A value is stored if it follows from the example alone, and is the same in both modes."""
    in_eval, in_train = traces
    outlines = [[(step.target, step.results) for step in trace.steps] for trace in traces]
    if outlines[0] != outlines[1] or not all(isinstance(last, Slot) for last in lasts):
        raise NoCut
    stored: set[int | str] = set(in_eval.inputs)
    varying: set[int | str] = set()
    for one, other in zip(in_eval.steps, in_train.steps, strict=True):
        reads = {*one.reads, *other.reads}
        alike = all(in_eval.values[n].equal(in_train.values[n]) for n in one.results)
        if one.varies or other.varies or reads & varying or not alike:
            varying.update(one.results)
        elif reads & stored:
            stored.update(one.results)
    programs, inputs = [], set[Any]()
    for trace, last in zip(traces, lasts, strict=True):
        wanted, steps = {last.key}, []
        for step in reversed(trace.steps):
            if not (wanted - stored).isdisjoint(step.results):
                steps.append(step)
                wanted.update(step.reads)
        unknown = any(True for step in steps for _ in leaves(step.given, Tensor))
        if unknown or last.key not in varying or not varying.isdisjoint(trace.branched_on):
            raise NoCut
        programs.append((steps[::-1], last.key))
        inputs |= wanted & stored
    if not inputs or any(in_eval.values[slot].shape[:1] != (count,) for slot in inputs):
        raise NoCut
    return Plan(tuple(sorted(inputs)), tuple(programs))
