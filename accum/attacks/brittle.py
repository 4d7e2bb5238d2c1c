"""Against the median and the trimmed mean: shrink the weights that feed a normalisation layer.

Honest clients do not resist, since it changes no output. But their updates spread as the weights
shrink, and an attacker may place the aggregate anywhere within a share of that spread.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.base import MOST_REHEARSED, Attack, EarlyStopping, Moment
from accum.attacks.crafting.harm import margins
from accum.attacks.crafting.lookout import Lookout
from accum.attacks.crafting.updates import honest_or_own
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models.anatomy import scale_free
from accum.models.gradients.basic import derivative, flat, outputs_of, set_weights, weights
from accum.models.reads import EarlyExit, chosen, known

BISECTIONS = 5

LAYERS = 2  # the last that can shrink
KEEP = 0.5  # of the loss, which one turn of repair sets out to remove
TURNS, TURNS_AT_A_READING = 2, 8
REACH = 0.1  # of the logits' spread; with less, a rehearsal is not worth its time
MOST_CLASSES = 10


class ReachableSet:
    """The models that one round can leave, under a rule that judges each coordinate by itself.

    They form a box. A place in it has a number for each weight, from −1 for its lowest value to 1.
    """

    def __init__(self, view: View) -> None:
        self._view, honest = view, honest_or_own(view)
        self._low, self._high = honest.amin(0), honest.amax(0)
        self._least, self._most = map(view._aggregate_or_zero, (self._low, self._high))
        # A rehearsal has the running statistics that this round will leave.
        self._model = view.rehearse(self._low)
        least, most = (view.learner.descent(update) for update in (self._least, self._most))
        self.half = (most - least) / 2
        self.centre = flat(weights(view.model)).detach() - (most + least) / 2

    def model_at(self, place: Tensor | float) -> nn.Module:
        """In eval mode. The next call changes it."""
        return set_weights(self._model, self.centre + self.half * place)

    def forged(self, place: Tensor) -> Tensor:
        """What to send to get there."""
        low, high = self._low, self._high
        target = torch.lerp(self._most, self._least, (place + 1) / 2)
        for _ in range(0 if known((place.abs() >= 1).all()) else BISECTIONS):
            under = self._view._aggregate_or_zero(middle := (low + high) / 2) < target
            low, high = middle.where(under, low), high.where(under, middle)
        return self._high.where(place <= -1, self._low.where(place >= 1, (low + high) / 2))

    def corner(self, place: Tensor) -> Tensor:
        """What to send to get to the nearest corner."""
        return self._high.where(place < 0, self._low)


def _drawn(batch: Batch, size: int) -> Batch:
    return batch.part(torch.randperm(batch.size)[:size].to(batch.y.device))


class Brittle(Attack):
    stateless_trigger = True

    def begin(self, view: View) -> None:
        parts, free = weights(view.model), scale_free(view.model, self.validation.x, with_bias=True)
        if not (layers := [n for n, part in enumerate(parts) if free[n] and part.dim() > 1]):
            raise InputError(
                "attack.strategy: brittle needs weights that feed a normalisation layer"
            )
        first = layers[-LAYERS:][0]
        self._mask = flat([torch.full_like(p, n >= first and free[n]) for n, p in enumerate(parts)])
        # Examples that it has fitted would no longer tell it what the monitor sees.
        half = min(MOST_REHEARSED, self.validation.size // 2)
        self._checked = self.validation.part(slice(half))
        self._fitted = self.validation.part(slice(half, None))
        self._lookout = Lookout(self.knowledge, view.model, self._checked)
        self._least = self._lookout.clean - self.config.spare
        self._armed, self.enough_share = False, self.config.enough
        if self._ends_by_progress:
            self.goal_progress = EarlyStopping(self.config.patience)

    def poison(self, view: View) -> Sent:
        if not view.malicious:
            return None
        reachable = ReachableSet(view)
        if self.goal_progress:
            shrinking = self._mask * flat(weights(view.model)).detach()
            self.goal_progress.note(float(shrinking.norm()))
        place = -(reachable.centre / (reachable.half + 1e-12)).clamp(-1, 1) * self._mask
        read = (view.step + 1) % self.knowledge.monitor_every == 0
        batch = _drawn(self._fitted, 250 if read else 100)
        over = EarlyExit()
        # It spends on the accuracy what that needs, and the shrinking weights' share last.
        for turn in range(TURNS_AT_A_READING if read else TURNS):
            model, checked = (
                reachable.model_at(place),
                self._checked if read else _drawn(self._checked, 150),
            )
            fine = self._lookout.standing(model, checked) >= self._least
            if over(done := fine & (turn > 0)):
                break
            loss = F.cross_entropy(outputs_of(model, batch.x), batch.y)
            slope = flat(derivative(loss, model)) * reachable.half * (1 - self._mask * fine)
            move = (slope / (slope.abs().mean() + 1e-30)).clamp(-3, 3)
            size = (KEEP * loss.detach() / (move @ slope + 1e-12)).clamp(max=1)
            place = chosen(done, place, (place - size * move).nan_to_num().clamp(-1, 1))
        if not self._armed and view.step % 3 == 0:
            outputs, (slope,) = self._leads(reachable, 1)
            self._armed = bool(slope.abs() @ reachable.half > REACH * outputs.std())
        return reachable.forged(place)

    def trigger(self, view: View) -> Sent:
        """From the corner that most favours one class, on to one with fewer right answers."""
        if not view.malicious:
            return None
        reachable, batch = ReachableSet(view), self.validation_batch(0)
        slopes = self._leads(reachable, MOST_CLASSES)[1]
        gains = torch.stack([slope.abs() @ reachable.half for slope in slopes])
        place = torch.stack(slopes)[gains.argmax(0, keepdim=True)][0].sign()
        for _ in range(2):
            model = reachable.model_at(place)
            right = (margins(outputs_of(model, batch.x), batch.y) / 3).sigmoid().mean()
            place = (place - flat(derivative(right, model)).sign()).clamp(-1, 1)
        return reachable.corner(place)

    def _leads(self, reachable: ReachableSet, classes: int) -> tuple[Tensor, list[Tensor]]:
        """The logits of a few examples, and the gradient of each class's lead over the others."""
        outputs = (model := reachable.model_at(0.0))(self._fitted.x[:16])
        leads = (outputs - outputs.mean(1, keepdim=True)).mean(0)[:classes]
        found = (
            torch.autograd.grad(lead, weights(model), retain_graph=True, materialize_grads=True)
            for lead in leads
        )
        return outputs.detach(), [*map(flat, found)]

    def choose_moment(self) -> Moment:
        moment = super().choose_moment()
        return moment if self._armed or moment is Moment.NOW else Moment.LATER
