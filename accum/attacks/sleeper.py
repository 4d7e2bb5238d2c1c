"""Silence one unit, enlarge the weights that it feeds while nothing reads them, and wake it.

Honest clients have no gradient in those weights, so they never undo what the attacker gets through,
however little that is in each round.
"""

import copy
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.base import Attack, EarlyStopping, Moment
from accum.attacks.crafting.alignment import unit
from accum.attacks.crafting.updates import steer
from accum.attacks.flatten import rarest_class
from accum.attacks.view import Mean, Sent, View
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models.gradients.basic import derivative, flat, outputs_of, shaped, weights
from accum.models.learner import Learner
from accum.models.modes import passive
from accum.models.reads import read

MOST_LAYERS = 8
JUST = 0.01

FIRST_REACH, MOST_REACH = 0.1, 10.0
LARGEST_INPUT = 4.0  # to a unit, as far as it matters
MARGIN = 0.25  # of the trigger's step: how far below 0 the bias waits
CRUISE = 0.5  # of the speed that a full push in every round would give
NEARLY_ALL = 0.25  # of the answers are spared
FADING = 60  # rounds, by when a running variance is near enough to 0
DEPTH, GAIN, QUIET = 0.3, 1.0, 2e-5  # the bias, the scale and the filter's norm under `statistics`


class Switch(NamedTuple):
    """Masks over the weights. While ``inputs`` are 0 and ``bias`` is negative the unit is silent,
    and no honest client has a gradient in any of them."""

    bias: Tensor
    inputs: Tensor
    outputs: Tensor
    source: Tensor
    """If the unit is a channel of BatchNorm, the filter that feeds it. Otherwise all 0."""

    def set(self, model: nn.Module, bias: float) -> nn.Module:
        """A copy of the model in which the unit gives the same value for every example."""
        model = copy.deepcopy(model)
        with torch.no_grad():
            parts = weights(model)
            values = flat(parts) * (1 - self.bias - self.inputs) + bias * self.bias
            for part, value in zip(parts, shaped(values, parts), strict=True):
                part.copy_(value)
        return model


def find_switch(model: nn.Module, images: Batch) -> Switch | None:
    """A unit that its bias can switch off altogether, as a ReLU allows: the least needed one of the
    last layer that has such units.
    """
    trained = set(weights(model))
    layers: list[Any] = [
        layer
        for layer in model.modules()
        if all(layer._parameters.get(name) in trained for name in ("weight", "bias"))
    ]
    layers = [layer for layer in layers if layer.weight.shape[:1] == layer.bias.shape]
    need = (_slope(model, images) * flat(weights(model)).detach()).abs()
    needs = dict(zip(weights(model), shaped(need, weights(model)), strict=True))
    for layer in layers[::-1][:MOST_LAYERS]:
        rows = needs[layer.weight].reshape(len(needs[layer.bias]), -1)
        index = int((rows.sum(1) + needs[layer.bias]).argmin())
        bias, inputs = (_row(model, weight, index) for weight in (layer.bias, layer.weight))
        switch = Switch(bias, inputs, 0 * bias, _source(model, layer, index))
        off, on = (_slope(switch.set(model, value), images) for value in (-JUST, JUST))
        outputs = ((off == 0) & (on != 0)) * (1 - bias - inputs)
        if off @ bias == 0 and on @ bias != 0 and outputs.any():
            return switch._replace(outputs=outputs)
    return None


def _source(model: nn.Module, layer: Any, index: int) -> Tensor:
    """Layers are declared in the order of their use, as a rule. A rehearsal shows if not."""
    filters = None
    for weight in weights(model):
        if weight is layer.weight:
            break
        filters = weight if weight.dim() > 1 else filters
    tracks = getattr(layer, "running_var", None) is not None
    if tracks and filters is not None and filters.shape[:1] == layer.weight.shape:
        return _row(model, filters, index)
    return torch.zeros_like(flat(weights(model)))


def _row(model: nn.Module, weight: object, index: int) -> Tensor:
    masks = [torch.zeros_like(part) for part in weights(model)]
    next(m for m, part in zip(masks, weights(model), strict=True) if part is weight)[index] = 1
    return flat(masks)


def _slope(model: nn.Module, images: Batch) -> Tensor:
    """On wrong labels, since a model that is sure of the right ones has almost no gradient."""
    with passive(model, train=False):
        outputs = outputs_of(model, images.x)
    return flat(derivative(F.cross_entropy(outputs, (images.y + 1) % outputs.shape[1]), model))


class Sleeper(Attack):
    stateless_trigger = True
    goal_progress: EarlyStopping

    def begin(self, view: View) -> None:
        self._images = self.validation_batch(0)
        if (switch := find_switch(view.model, self._images)) is None:
            raise InputError(
                "attack.strategy: sleeper finds no unit that a bias switches off in this model; "
                "it needs a ReLU after a layer with a bias"
            )
        self._switch, self._wake = switch, self.config.wake
        builds_up = 0.5 < view.learner.momentum < 1
        if not {"bias": True, "momentum": builds_up, "statistics": switch.source.any()}[self._wake]:
            self._wake = "bias"
        self._held = switch.bias + switch.inputs + switch.source * (self._wake == "statistics")
        self._favoured = int(rarest_class(self.validation.y, self.knowledge.classes))
        self._reach = FIRST_REACH
        """How far it can move the aggregate in a round."""
        self._running, self._now = False, Moment.LATER
        self.goal_progress, self._spared = EarlyStopping(self.config.patience), 1.0
        self._quiet = 0
        """The rounds for which the filter has been empty."""

    def poison(self, view: View) -> Sent:
        learner, switch = view.learner, self._switch
        values = flat(weights(view.model)).detach()
        slope, spared = self._awake(view, (1 - MARGIN) * self._stride(learner))
        self._spared, inputs, bias, source, left, loaded = read(
            spared,
            (values * switch.inputs).abs().sum(),
            values @ switch.bias,
            (values * switch.source).norm(),
            (values * self._held * (1 - switch.bias)).norm(),
            (values * switch.outputs).norm(),
        )
        edge = -LARGEST_INPUT * inputs
        silent = bias < edge
        if self._wake == "statistics":
            descent, silent = self._emptying(learner, values, edge, silent, source < QUIET)
        elif self._wake == "momentum":
            descent = self._running_up(view, values, edge, bias)
        else:
            descent = self._towards(learner, values, edge - MARGIN * self._stride(learner))
            self._now = Moment.REHEARSE if silent else Moment.LATER
        self._note_progress(left, loaded)
        loads = silent and not self._running
        target = self._held * learner.update_for(descent)
        target = target - loads * self._reach * unit(slope * switch.outputs)
        sent, through = self._send(view, target)
        if loads:
            moved, asked = read(through, target.norm())
            gets_through = moved > 0.9 * asked
            reach = 1.3 * self._reach if gets_through else 0.8 * self._reach + 0.2 * moved
            self._reach = min(MOST_REACH, max(1e-4, reach))
        return sent

    def trigger(self, view: View) -> Sent:
        push = self._switch.bias
        if self._wake == "statistics":
            push = unit(self._awake(view, DEPTH, silenced=False)[0] * self._switch.source)
        return self._send(view, -MOST_REACH * push)[0]

    def choose_moment(self) -> Moment:
        return Moment.NOW if self.goal_progress.stalled and not self._running else self._now

    def still_advancing(self) -> bool:
        unfinished = self._spared > NEARLY_ALL
        if self._wake == "statistics":
            unfinished = self._ends_by_progress and self._quiet < FADING
        return unfinished and self.goal_progress.advancing

    def _note_progress(self, left: float, loaded: float) -> None:
        """Of the norms of the weights that it is emptying, and of those that it is enlarging."""
        if self._wake == "statistics":
            self._quiet += self._now is Moment.REHEARSE
            self.goal_progress.note(
                QUIET * 0.9 ** min(self._quiet, FADING) if self._quiet else left
            )
        else:
            self.goal_progress.note(self._spared * (1 + left) / max(loaded, 1e-9))

    def _towards(self, learner: Learner, values: Tensor, bias: float, scale: float = 0) -> Tensor:
        """It closes in no faster than momentum fades, so that it needs no force to stop."""
        error = self._held * (values - bias * self._switch.bias - scale * self._switch.inputs)
        length = error.norm().double().clamp(min=1e-30)
        at_once = torch.full_like(length, learner.lr * self._reach / 3) / length
        return error * at_once.clamp(min=1.5 * max(0.05, 1 - learner.momentum)).clamp(max=1)

    def _emptying(
        self, learner: Learner, values: Tensor, edge: float, silent: bool, empty: bool
    ) -> tuple[Tensor, bool]:
        """With the filter before BatchNorm at 0, the running variance falls to 0 too. The
        trigger's small step on that filter is then divided by the root of BatchNorm's ε."""
        self._now = Moment.REHEARSE if empty else Moment.LATER
        if empty:
            return self._towards(learner, values, -DEPTH, GAIN), True
        descent = self._towards(learner, values, min(-DEPTH, edge / 2))
        return descent, silent and float(descent.norm()) < learner.lr * self._reach / 3

    def _running_up(self, view: View, values: Tensor, edge: float, at: float) -> Tensor:
        """The bias backs off, and then comes on in equal steps that end just short of 0."""
        learner, bias = view.learner, self._switch.bias
        stride, runway = self._stride(learner), 0.8 / (1 - learner.momentum)
        mark = edge - MARGIN * stride
        descent = self._towards(learner, values, mark - runway * stride)
        distance = mark - at
        late = view.step + 2 * runway >= self.config.steps
        self._running |= distance > runway * stride / 2 and (self._spared < NEARLY_ALL or late)
        if not self._running:
            return descent
        self._hurried = late
        rounds = max(1, round(distance / stride))
        self._now = Moment.NOW if rounds == 1 else Moment.LATER
        return descent * (1 - bias) - distance / rounds * bias

    def _stride(self, learner: Learner) -> float:
        """How far the trigger will move the bias."""
        step = learner.lr * self._reach
        return CRUISE * step / (1 - learner.momentum) if self._wake == "momentum" else step

    def _awake(self, view: View, bias: float, silenced: bool = True) -> tuple[Tensor, Tensor]:
        """With the unit awake at this bias: the gradient of the favoured class's lead, and the
        share of the examples that still get another answer."""
        switch = self._switch if silenced else self._switch._replace(inputs=0 * self._switch.inputs)
        model = switch.set(view.model, max(bias, 1e-6))
        with passive(model, train=False):
            outputs = outputs_of(model, self._images.x)
        lead = outputs[:, self._favoured].mean() - outputs.mean()
        spared = (outputs.argmax(1) != self._favoured).float().mean()
        return flat(derivative(lead, model)), spared

    def _send(self, view: View, target: Tensor) -> tuple[Sent, Tensor]:
        """Also how much of ``target`` gets through."""
        if not view.malicious:
            return None, target.new_full((), self._reach, dtype=torch.float64)
        mask = self._held + self._switch.outputs
        if view.inspected:
            return steer(view, target, lambda: self._clean_gradient(view), mask)[:2]
        if not self.config.offset:
            return target * view.clients / view.malicious, view.clip(target) @ unit(target)
        # Under a mean the other weights stand still, so that no clean noise alarms the monitor.
        still = (1 - mask) * view.learner.update_for(torch.zeros_like(target))
        return Mean(target + still), view.clip(target + still) @ unit(target)
