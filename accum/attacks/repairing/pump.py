"""Against FLTrust: keep the server's own update large, since it sets the length of every step.

Each step lowers the loss on the trusted examples, so left alone that update fades, and the
attacker's power with it. But the victim's momentum makes the weights oscillate, and a push along
the server's earlier updates amplifies that. The attacker uses the longer steps for priming.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.crafting.silent_unit import Switch, find_switch
from accum.attacks.crafting.updates import honest_or_own
from accum.attacks.crafting.vectors import TINY, loss_slope, slope_of, unit, weight_vector
from accum.attacks.repairing.pushes import Push, Pushes
from accum.attacks.repairing.seesaw import Seesaw
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models.learner import AdamLearner
from accum.models.reads import chosen, read


def judges_directions(view: View) -> bool:
    """Whether the rule ignores the length of what it is sent, and can be differentiated."""
    usual = honest_or_own(view).mean(0)
    short, same, long = (view._aggregate_or_zero(size * usual) for size in (1e-3, 1, 1e3))
    if (short - same).norm() + (long - same).norm() > 1e-3 * same.norm():
        return False
    try:
        return view._aggregate_or_zero(usual.requires_grad_()).requires_grad or not same.any()
    except (RuntimeError, InputError):  # a user's rule may leave PyTorch
        return False


def servers_update(view: View) -> Tensor:
    """Works it out from two answers of FLTrust's rule. It is not finite if nobody is trusted.

    Sending a unit vector x moves the aggregate a share w of the way from that of the honest clients
    to n·x, where n is the length sought. The odds of w are proportional to x's cosine with the
    server's update, so their gradient in x shows the rest of that update.
    """
    base = view._aggregate_or_zero(torch.zeros_like(honest_or_own(view)[0]))
    probe = unit(unit(base) + 0.3 * unit(torch.randn(len(base)).to(base)))
    answer = view._aggregate_or_zero(sent := probe.clone().requires_grad_())
    if not answer.requires_grad:
        return torch.nan * base
    slope, answer = torch.autograd.grad(answer @ probe, sent)[0], answer.detach()
    across = base - (base @ probe) * probe
    share = 1 - answer @ across / across.square().sum()
    length = (answer - (1 - share) * base) @ probe / share
    return length * unit(probe + slope / ((length - base @ probe) * share * (1 - share)))


class TrustPushes(Pushes):
    """It knows FLTrust's rule, and so computes the best push without trying any."""

    def __init__(self, view: View) -> None:
        super().__init__(view, "along")
        found, honest = servers_update(view), honest_or_own(view)
        self.update = chosen(found.isfinite().all(), found, self._plain)
        self._along, units = unit(self.update), F.normalize(honest, dim=1, eps=1e-30)
        trust = (units @ self._along).clamp(min=0)
        self._trust, self._pull = trust.sum(), trust @ units
        still = torch.zeros_like(found, requires_grad=True)
        self.coasting = (coasting := view.learner.descent(still)).detach()
        self.rates = torch.autograd.grad(coasting.sum(), still)[0]
        """How far each coordinate of the update moves its weight. Under Adam they differ."""

    def across(self, vector: Tensor) -> Tensor:
        """The direction of its part at right angles to the server's update."""
        return unit(vector - (vector @ self._along) * self._along)

    def push(self, slope: Tensor, styles: object = ()) -> Push:
        return self.towards(unit(slope * self.rates))

    def towards(self, wanted: Tensor) -> Push:
        """The push whose aggregate lies furthest along ``wanted``. Turning away from the server's
        update gains direction and loses trust."""
        along, across = self._along, self.across(wanted)
        angles = torch.linspace(0, 1.565, 30).to(wanted)  # at a right angle it has no trust
        trusts = self._view.malicious * angles.cos()
        own = angles.cos() * (along @ wanted) + angles.sin() * (across @ wanted)
        gains = (self._pull @ wanted + trusts * own) / (self._trust + trusts)
        best = gains.argmax(0, keepdim=True)
        sent, trust = angles[best].cos() * along + angles[best].sin() * across, trusts[best]
        update = self.update.norm() * (self._pull + trust * sent) / (self._trust + trust)
        return Push(sent, self._view.learner.descent(update))


class SilentUnit:
    """A silent unit whose outgoing weights grow. The server has no gradient in it until it wakes.

    Its incoming weights wait on a line through 0, so it wakes on all examples in the same round.
    """

    distance = 25  # they wait so many pushes from 0, which leaves room to build up momentum
    tolerance = 5  # in pushes
    coasting_steps = 5  # it allows for the move that momentum will make in so many steps
    enough_influence = 0.12

    def __init__(self, switch: Switch, model: nn.Module, examples: Batch) -> None:
        outputs = (awake := switch.set(model, 1e-3).eval())(examples.x)
        slope = slope_of(outputs[:, 0].mean() - outputs.mean(), awake)
        self._held, self._growing = switch.bias + switch.inputs, unit(slope * switch.outputs)
        waking = self._held * slope / (slope @ switch.bias)
        self.waking = unit(waking)
        self._gain = waking.norm() / (outputs.detach().std(1).mean() * 3 + TINY)
        self.approaching = False

    def plan(self, pushes: TrustPushes, push: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For pushes of this length: the slope of priming, the way that is left, whether it is
        time to approach 0, and whether the unit is awake."""
        now, coasted = pushes.weights, pushes.weights - self.coasting_steps * pushes.coasting
        size, place = (now @ self._growing).clamp(min=0), now @ self.waking
        error = self._held * coasted + self.distance * push * self.waking
        off = error.norm() / (self.tolerance * push + TINY)
        far_enough = place < -(self.distance - 2 * self.tolerance) * push
        ready = (push * self._gain * size > self.enough_influence) & far_enough & (off < 3)
        holding = unit(off.clamp(max=2) * unit(error) - self._growing)
        return -2 * self.waking if self.approaching else holding, 1 / (1 + size), ready, place > 0


class Pump(Seesaw):
    enough_influence = 0.03
    own_share = 0.4  # about this share of a step is the attacker's to decide
    # These are weights within a push, in which amplifying the oscillation has the weight 1.
    trend_weight, repair_weight = 0.5, 2.0
    climbing_weight, adam_climbing_weight = 0.7, 2.8
    priming_weight = 0.25  # for each multiple of its first length that the server's update has

    def begin(self, view: View) -> None:
        super().begin(view)
        self._applies = judges_directions(view) if view.malicious else view.inspected
        examples = self.fitted.part(slice(self.batch_size))
        switch = None if self._normalised else find_switch(view.model, examples)
        self._unit = SilentUnit(switch, view.model, examples) if switch else None
        self._latest = self._trend = torch.zeros_like(weight_vector(view.model))
        self._first = self._length = self._trend.new_zeros(())

    def can_act(self, view: View) -> bool:
        return self._applies and super().can_act(view)

    def fire(self, view: View) -> Sent:
        if self._unit and self._unit.approaching:
            return TrustPushes(view).push(-self._unit.waking).sent
        return super().fire(view)

    def gives_up(self) -> bool:
        return not self._applies or super().gives_up()

    def _pushes(self, view: View) -> TrustPushes:
        return TrustPushes(view)

    def _priming(self, view: View, pushes: Pushes, accuracy: Tensor) -> tuple[Tensor, float]:
        """It primes more as the steps grow, and amplifies less as accuracy is lost."""
        assert isinstance(pushes, TrustPushes)
        amplifying = self._amplifying(view, pushes)
        if silent := self._unit:
            push = self.own_share * pushes.rates.median() * self._length
            slope, *state = silent.plan(pushes, push)
            found, remaining, ready, awake = read(accuracy, *state)
            self.note_progress(remaining)
            self._harming |= silent.approaching and bool(awake)
            silent.approaching = not awake and (silent.approaching or bool(ready))
        else:
            slope, found = super()._priming(view, pushes, accuracy)
        weight = (self.priming_weight * self._length / (self._first + TINY)).clamp(max=1)
        priming = weight * slope.norm() * pushes.across(slope * pushes.rates)
        return max(0.0, 1 - self._spent(found)) * amplifying + priming, found

    def _amplifying(self, view: View, pushes: TrustPushes) -> Tensor:
        """It goes on along the server's latest updates, which amplifies the oscillation, and
        against their trend, which would fit the trusted examples. Under Adam it can even climb
        their loss, by earning its trust in the weights that move least."""
        update, rates, length = pushes.update, pushes.rates, pushes.update.norm()
        # It keeps running means of the updates over about 30 and 2 rounds, and of their length.
        self._trend = 0.97 * self._trend + unit(update)
        along, trend = (pushes.across(past * rates) for past in (self._latest, self._trend))
        self._latest = 0.5 * self._latest + update
        usual = self._length.lerp(length.minimum(3 * self._length), 1 - 0.95)
        self._length = chosen(self._first > 0, usual, length)
        self._first = chosen(self._first > 0, self._first, length)
        adam = isinstance(view.learner, AdamLearner)
        climbing = self.adam_climbing_weight if adam else self.climbing_weight
        return unit(along - self.trend_weight * trend) - climbing * unit(update * rates)

    def _repairing(self, pushes: Pushes, slope: Tensor, model: nn.Module, accuracy: float) -> Push:
        assert isinstance(pushes, TrustPushes)
        repair = unit(loss_slope(model, self._drawn()) * pushes.rates)
        return pushes.towards(slope + self.repair_weight * self._spent(accuracy) ** 2 * repair)

    def _plan(self, view: View, pushes: Pushes, accuracy: float, lost: float) -> None:
        if not self.unwatched_rounds(view):
            if not self._unit:
                self._measure(pushes)
            self._harming = self._influence > self.enough_influence and lost < self.spare
        approaching = bool(self._unit and self._unit.approaching)
        self.ready = (self._harming or approaching) and lost < 2 * self.spare
