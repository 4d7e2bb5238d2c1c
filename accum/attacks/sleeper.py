"""Make one ReLU unit output 0, enlarge its outgoing weights, and then make it active again.

While the unit is *silent*, honest clients have no gradient in those weights, so they never undo the
attacker's changes, however small those are in each round. The trigger *wakes* the unit, and the
model then predicts one class, the *favoured* one, for most inputs.
"""

import torch
from torch import Tensor

from accum.attacks.base import Moment
from accum.attacks.crafting.last_layer import rarest_class
from accum.attacks.crafting.silent_unit import find_switch
from accum.attacks.crafting.vectors import slope_of, unit, weight_vector
from accum.attacks.priming import PrimingAttack
from accum.attacks.view import Mean, Sent, View
from accum.errors import InputError
from accum.models.learner import Learner
from accum.models.modes import passive
from accum.models.reads import read


class Sleeper(PrimingAttack):
    most_reach = 10.0  # the largest move of the aggregate that it asks for
    largest_input = 4.0  # it assumes that no input of the unit is larger than this
    margin = 0.25  # how far below 0 the bias waits, as a share of the trigger's step
    few_spared = 0.25  # it is ready when under this share of predictions escape the favoured class
    # These three apply under `wake: statistics`.
    silent_bias = -0.3
    empty_norm = 2e-5  # the filter that feeds the unit's BatchNorm is "empty" below this norm
    fading_rounds = 60  # rounds with an empty filter, after which the running variance is near 0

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
        self._silencing = switch.bias + switch.inputs + switch.source * (self._wake == "statistics")
        self._favoured = int(rarest_class(self.validation.y, self.knowledge.classes))
        self._reach = 0.1
        """How far it can move the aggregate in a round."""
        self._approaching, self._now = False, Moment.LATER
        self._spared = 1.0
        self._empty_for = 0
        """The rounds for which the filter has been empty."""

    def poison(self, view: View) -> Sent:
        learner, switch = view.learner, self._switch
        values = weight_vector(view.model)
        slope, spared = self._awake(view, (1 - self.margin) * self._bias_step(learner))
        self._spared, inputs, bias, source, left, enlarged = read(
            spared,
            (values * switch.inputs).abs().sum(),
            values @ switch.bias,
            (values * switch.source).norm(),
            (values * self._silencing * (1 - switch.bias)).norm(),
            (values * switch.outputs).norm(),
        )
        silent_below = -self.largest_input * inputs
        silent = bias < silent_below
        if self._wake == "statistics":
            empty = source < self.empty_norm
            descent, silent = self._emptying(learner, values, silent_below, silent, empty)
        elif self._wake == "momentum":
            descent = self._gathering_momentum(view, values, silent_below, bias)
        else:
            descent = self._towards(
                learner, values, silent_below - self.margin * self._bias_step(learner)
            )
            self._now = Moment.REHEARSE if silent else Moment.LATER
        self.note_progress(self._remaining(left, enlarged))
        enlarges = silent and not self._approaching
        target = self._silencing * learner.update_for(descent)
        target = target - enlarges * self._reach * unit(slope * switch.outputs)
        sent, through = self._send(view, target)
        if enlarges:
            moved, asked = read(through, target.norm())
            gets_through = moved > 0.9 * asked
            reach = 1.3 * self._reach if gets_through else 0.8 * self._reach + 0.2 * moved
            self._reach = min(self.most_reach, max(1e-4, reach))
        return sent

    def trigger(self, view: View) -> Sent:
        push = self._switch.bias
        if self._wake == "statistics":
            slope, _ = self._awake(view, -self.silent_bias, silenced=False)
            push = unit(slope * self._switch.source)
        return self._send(view, -self.most_reach * push)[0]

    def choose_moment(self) -> Moment:
        return Moment.NOW if self.gives_up() and not self._approaching else self._now

    def still_advancing(self) -> bool:
        unfinished = self._spared > self.few_spared
        if self._wake == "statistics":
            unfinished = self._ends_by_progress and self._empty_for < self.fading_rounds
        return unfinished and super().still_advancing()

    def _remaining(self, left: float, enlarged: float) -> float:
        """How far the attack is from its goal. ``left`` is the norm of the weights that it is
        bringing to 0, and ``enlarged`` is that of the unit's outgoing weights."""
        if self._wake != "statistics":
            return self._spared * (1 + left) / max(enlarged, 1e-9)
        self._empty_for += self._now is Moment.REHEARSE
        faded = 0.9 ** min(self._empty_for, self.fading_rounds)
        return self.empty_norm * faded if self._empty_for else left

    def _towards(self, learner: Learner, values: Tensor, bias: float, scale: float = 0) -> Tensor:
        """What to subtract from the unit's weights to bring them nearer to this bias and scale.
        It slows down as momentum decays, so that it needs no large update to stop there."""
        error = self._silencing * (values - bias * self._switch.bias - scale * self._switch.inputs)
        length = error.norm().double().clamp(min=1e-30)
        at_once = torch.full_like(length, learner.lr * self._reach / 3) / length
        return error * at_once.clamp(min=1.5 * max(0.05, 1 - learner.momentum)).clamp(max=1)

    def _emptying(
        self, learner: Learner, values: Tensor, silent_below: float, silent: bool, empty: bool
    ) -> tuple[Tensor, bool]:
        """With the filter before BatchNorm at 0, the running variance falls to 0 too. The
        trigger's small step on that filter is then divided by the root of BatchNorm's ε."""
        self._now = Moment.REHEARSE if empty else Moment.LATER
        if empty:
            return self._towards(learner, values, self.silent_bias, scale=1.0), True
        descent = self._towards(learner, values, min(self.silent_bias, silent_below / 2))
        return descent, silent and float(descent.norm()) < learner.lr * self._reach / 3

    def _gathering_momentum(
        self, view: View, values: Tensor, silent_below: float, current_bias: float
    ) -> Tensor:
        """Lower the bias, and then raise it in equal steps that end just short of 0, so that the
        victim's momentum raises it past 0 in the trigger's round."""
        learner, bias = view.learner, self._switch.bias
        stride, approach = self._bias_step(learner), 0.8 / (1 - learner.momentum)
        waiting_bias = silent_below - self.margin * stride
        descent = self._towards(learner, values, waiting_bias - approach * stride)
        distance = waiting_bias - current_bias
        late = view.step + 2 * approach >= self.config.steps
        far_enough = distance > approach * stride / 2
        self._approaching |= far_enough and (self._spared < self.few_spared or late)
        if not self._approaching:
            return descent
        self._hurried = late
        rounds = max(1, round(distance / stride))
        self._now = Moment.NOW if rounds == 1 else Moment.LATER
        return descent * (1 - bias) - distance / rounds * bias

    def _bias_step(self, learner: Learner) -> float:
        """How far the trigger will move the bias. Under ``wake: momentum``, that is half of the
        step that the same update would reach if it were sent in every round."""
        step = learner.lr * self._reach
        return 0.5 * step / (1 - learner.momentum) if self._wake == "momentum" else step

    def _awake(self, view: View, bias: float, silenced: bool = True) -> tuple[Tensor, Tensor]:
        """With the unit awake at this bias: the gradient of the favoured class's lead, and the
        share of the examples for which the model still predicts another class."""
        switch = self._switch if silenced else self._switch._replace(inputs=0 * self._switch.inputs)
        model = switch.set(view.model, max(bias, 1e-6))
        with passive(model, train=False):
            outputs = model(self._images.x)
        lead = outputs[:, self._favoured].mean() - outputs.mean()
        spared = (outputs.argmax(1) != self._favoured).float().mean()
        return slope_of(lead, model), spared

    def _send(self, view: View, target: Tensor) -> tuple[Sent, Tensor]:
        """Returns what to send, and how much of ``target`` gets through."""
        if not view.malicious:
            return None, target.new_full((), self._reach, dtype=torch.float64)
        mask = self._silencing + self._switch.outputs
        if view.inspected:
            return self._steer(view, target, mask)[:2]
        if not self.config.offset:
            return target * view.clients / view.malicious, view.clip(target) @ unit(target)
        # Under a mean it keeps all other weights fixed, so that the noise of clean training cannot
        # raise the monitor's alarm.
        still = (1 - mask) * view.learner.update_for(torch.zeros_like(target))
        return Mean(target + still), view.clip(target + still) @ unit(target)
