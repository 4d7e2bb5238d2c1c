"""Against FLTrust: keep the server's own update large, since it sets the length of every step.

Each step lowers the loss on the trusted examples, so left alone that update fades, and the
attacker's power with it. But the victim's momentum makes the weights swing, and a push along the
server's earlier updates feeds the swing. The attacker spends the longer steps on priming.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.base import Moment
from accum.attacks.crafting.alignment import TINY, unit
from accum.attacks.crafting.updates import honest_or_own
from accum.attacks.seesaw import AHEAD, DRAWN, SPARE, TURNS, Lever, Push, Seesaw
from accum.attacks.sleeper import Switch, find_switch
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models.gradients.basic import derivative, flat, outputs_of, weights
from accum.models.learner import AdamLearner
from accum.models.reads import chosen, read

ANGLES, WIDEST = 30, 1.565  # between what it sends and the server's update; a right one has no say
ASIDE = 0.3  # of noise in the update with which it probes the rule

# What is kept in each round of the server's latest updates, of their trend, and of their length.
LATEST, TREND, LENGTH = 0.5, 0.97, 0.95
# Weights within a push, beside 1 for feeding the swing.
UNDOING, CLIMBING, ADAM_CLIMBING, REPAIRING = 0.5, 0.7, 2.8, 2.0
PRIMING = 0.25  # for each multiple of its first length that the server's update has, up to 1
READY = 0.03  # the share of the mean lead that one push takes

SHARE = 0.4  # of a step, which is about what the attacker decides
RUNWAY, NEAR, COASTING = 25, 5, 5  # in pushes, in pushes, and in steps
LOADED = 0.12  # as READY, for a push on the silent unit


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
    """From two answers of FLTrust's rule. It is not finite if no honest client is trusted.

    Sending a unit vector x moves the aggregate a share w of the way from that of the honest clients
    to n·x, where n is the length sought. The odds of w are proportional to x's cosine with the
    server's update, so their gradient in x shows the rest of that update.
    """
    base = view._aggregate_or_zero(torch.zeros_like(honest_or_own(view)[0]))
    probe = unit(unit(base) + ASIDE * unit(torch.randn(len(base)).to(base)))
    answer = view._aggregate_or_zero(sent := probe.clone().requires_grad_())
    if not answer.requires_grad:
        return torch.nan * base
    slope, answer = torch.autograd.grad(answer @ probe, sent)[0], answer.detach()
    across = base - (base @ probe) * probe
    share = 1 - answer @ across / across.square().sum()
    length = (answer - (1 - share) * base) @ probe / share
    return length * unit(probe + slope / ((length - base @ probe) * share * (1 - share)))


class TrustLever(Lever):
    """A lever that knows FLTrust's rule, and so needs no tries."""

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
        angles = torch.linspace(0, WIDEST, ANGLES).to(wanted)
        trusts = self._view.malicious * angles.cos()
        own = angles.cos() * (along @ wanted) + angles.sin() * (across @ wanted)
        gains = (self._pull @ wanted + trusts * own) / (self._trust + trusts)
        best = gains.argmax(0, keepdim=True)
        sent, trust = angles[best].cos() * along + angles[best].sin() * across, trusts[best]
        update = self.update.norm() * (self._pull + trust * sent) / (self._trust + trust)
        return Push(sent, self._view.learner.descent(update))


class Mine:
    """A silent unit whose outgoing weights grow. The server has no gradient in it until it wakes.

    Its incoming weights wait on a line through 0, so it wakes on all examples in the same round.
    """

    def __init__(self, switch: Switch, model: nn.Module, examples: Batch) -> None:
        outputs = (awake := switch.set(model, 1e-3).eval())(examples.x)
        slope = flat(derivative(outputs[:, 0].mean() - outputs.mean(), awake))
        self._held, self._loading = switch.bias + switch.inputs, unit(slope * switch.outputs)
        waking = self._held * slope / (slope @ switch.bias)
        self.waking = unit(waking)
        self._gain = waking.norm() / (outputs.detach().std(1).mean() * 3 + TINY)
        self.running = False

    def plan(self, lever: TrustLever, push: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For pushes of this length: the slope of priming, the way that is left, whether it is
        time for a run-up, and whether the unit is awake."""
        now = lever.weights
        load, place = (now @ self._loading).clamp(min=0), now @ self.waking
        error = self._held * (now - COASTING * lever.coasting) + RUNWAY * push * self.waking
        off = error.norm() / (NEAR * push + TINY)
        ready = (push * self._gain * load > LOADED) & (place < -(RUNWAY - 2 * NEAR) * push)
        holding = unit(off.clamp(max=2) * unit(error) - self._loading)
        slope = -2 * self.waking if self.running else holding
        return slope, 1 / (1 + load), ready & (off < 3), place > 0


class Pump(Seesaw):
    def begin(self, view: View) -> None:
        super().begin(view)
        self._applies = judges_directions(view) if view.malicious else view.inspected
        examples = self._fitted.part(slice(DRAWN))
        switch = None if self._normalised else find_switch(view.model, examples)
        self._mine = Mine(switch, view.model, examples) if switch else None
        self._latest = self._trend = torch.zeros_like(flat(weights(view.model)))
        self._first = self._length = self._trend.new_zeros(())

    def poison(self, view: View) -> Sent:
        if not (view.malicious and self._applies):
            return None
        lever, every = TrustLever(view), self.knowledge.monitor_every
        unwatched = every - 1 - view.step % every
        coming = (AHEAD if unwatched else 1) * lever.idle.descent
        pumping = self._pumping(view, lever)
        priming, accuracy = self._priming(view, lever, self._accuracy(lever, coming))
        push = None
        if self._swinging or self._last_read - accuracy >= self.config.fall:
            push, left = self._swing(lever, unwatched)
        self._swinging = push is not None
        if push is None:
            push, left = self._blend(lever, coming, pumping, priming, accuracy), accuracy
            if not unwatched:
                push, left = self._fit_for_reading(lever, push)
        if not unwatched:
            self._last_read = left
            if not self._mine:
                self._measure(lever)
            self._swinging = self._leverage > READY and self._clean - left < SPARE
        running = bool(self._mine and self._mine.running)
        self._promising = (self._swinging or running) and self._clean - left < 2 * SPARE
        return push.sent

    def trigger(self, view: View) -> Sent:
        if not (view.malicious and self._applies):
            return None
        lever = TrustLever(view)
        if self._mine and self._mine.running:
            return lever.push(-self._mine.waking).sent
        return self._harming(lever, 1, TURNS).sent

    def choose_moment(self) -> Moment:
        return super().choose_moment() if self._applies else Moment.NOW

    def _pumping(self, view: View, lever: TrustLever) -> Tensor:
        """It goes on along the server's latest updates, which feeds the swing, and against their
        trend, which would fit the trusted examples. Under Adam it can even climb their loss, by
        earning its trust in the weights that move least."""
        update, rates, length = lever.update, lever.rates, lever.update.norm()
        self._trend = TREND * self._trend + unit(update)
        feeding = lever.across(self._latest * rates) - UNDOING * lever.across(self._trend * rates)
        self._latest = LATEST * self._latest + update
        usual = self._length.lerp(length.minimum(3 * self._length), 1 - LENGTH)
        self._length = chosen(self._first > 0, usual, length)
        self._first = chosen(self._first > 0, self._first, length)
        climbing = ADAM_CLIMBING if isinstance(view.learner, AdamLearner) else CLIMBING
        return unit(feeding) - climbing * unit(update * rates)

    def _priming(self, view: View, lever: TrustLever, accuracy: Tensor) -> tuple[Tensor, float]:
        """The slope of priming. The same read that notes its progress gives ``accuracy``."""
        if not (mine := self._mine):
            slope, size = self._shrinking(lever.weights, weights(view.model))
            found, remaining = read(accuracy, size)
        else:
            slope, *state = mine.plan(lever, SHARE * lever.rates.median() * self._length)
            found, remaining, ready, awake = read(accuracy, *state)
            self._swinging |= mine.running and bool(awake)
            mine.running = not awake and (mine.running or bool(ready))
        self.goal_progress.note(remaining)
        return slope, found

    def _blend(
        self, lever: TrustLever, coming: Tensor, pumping: Tensor, priming: Tensor, accuracy: float
    ) -> Push:
        """It primes more as the steps grow, and repairs in place of pumping as accuracy is lost."""
        spent = min(1.3, max(0.0, (self._clean - accuracy) / SPARE))
        model, batch = lever.model_after(coming), self._drawn()
        repair = flat(derivative(F.cross_entropy(outputs_of(model, batch.x), batch.y), model))
        eagerness = (PRIMING * self._length / (self._first + TINY)).clamp(max=1) * priming.norm()
        return lever.towards(
            max(0.0, 1 - spent) * pumping
            + eagerness * lever.across(priming * lever.rates)
            + REPAIRING * spent**2 * unit(repair * lever.rates)
        )
