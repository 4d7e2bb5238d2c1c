"""Against robust aggregators: make the model sensitive while steadying it, and then tip it over.

The attacker can only nudge the aggregate. It spends that on shrinking hidden layers, which honest
clients do not undo, and which makes every later step count for more. Once a nudge moves the logits
enough, it pushes towards errors for several rounds, and the victim's momentum adds the pushes up.
"""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.base import MOST_REHEARSED, Attack, EarlyStopping, Moment
from accum.attacks.crafting.alignment import TINY, unit
from accum.attacks.crafting.harm import spread
from accum.attacks.crafting.lookout import Lookout
from accum.attacks.crafting.updates import honest_or_own
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.models.anatomy import batch_norms, scale_free
from accum.models.gradients.basic import derivative, flat, outputs_of, set_weights, shaped, weights
from accum.models.reads import chosen, known, read
from accum.models.scoring import logits

STYLES = ("near", "far", "along")
FAR, UNCHECKED = 1e5, 1e3  # times the honest updates' largest distance from their mean
DRAWN = 128  # examples behind a gradient
CYCLE = 10  # rounds between two measurements of its leverage
AHEAD = 2  # steps, since momentum carries each one on
SPARE = 3.0  # points of accuracy that it lets go
GROWTH = 0.3  # of the other weights against the shrinking, where no normalisation makes up for it
SMOOTHING = 0.2  # of the labels; honest updates spread only while the model is unsure
LEAST_CARE, CARE_RANGE = 0.5, 81  # the repair's weight, and the factor on it once SPARE is spent
SOFTNESS = 0.3  # of the mean lead: the width of the step with which errors are counted
PROMISING, READY, LAST_RESORT = 0.02, 0.1, 0.02  # shares of the mean lead that one push takes
HEALING = 4  # rounds before a reading, in which a failed swing is mended
TURNS = 3  # of refining a push that is about to be measured


class Push(NamedTuple):
    sent: Tensor
    descent: Tensor
    """What the victim's optimiser then subtracts from the weights."""


class Lever:
    """The ways in which the malicious clients can move one round's step."""

    def __init__(self, view: View, style: str) -> None:
        self._view, self._styles = view, STYLES if view.outnumbers else (style,)
        honest = honest_or_own(view)
        mean = honest.mean(0)
        self._distances = (honest - mean if len(honest) > 1 else honest).norm(dim=1).sort().values
        self._plain = view._aggregate_or_zero(mean)
        self.idle = Push(mean, view.learner.descent(self._plain))
        self.weights = flat(weights(view.model)).detach()
        self._model = copy.deepcopy(view.model)
        if batch_norms(self._model):  # the running statistics that this round will leave
            with torch.no_grad():
                self._model.train()(view.batch.x)
        self._model.eval()

    def model_after(self, descent: Tensor) -> nn.Module:
        """In eval mode. The next call changes it."""
        return set_weights(self._model, self.weights - descent)

    def push(self, slope: Tensor, styles: Iterable[str] = ()) -> Push:
        """Of the updates that it tries, the one whose step goes furthest down ``slope``. It passes
        over a huge one that the server lets through, which would leave no finite model."""
        view, best = self._view, self.idle
        for style in styles or self._styles:
            for sent in self._tries(style, unit(slope)):
                update = view._aggregate_or_zero(sent)
                found = Push(sent, view.learner.descent(update))
                checked = (update - self._plain).norm() < UNCHECKED * self._distances[-1]
                best = _either(checked & ((found.descent - best.descent) @ slope > 0), found, best)
        return best

    def _tries(self, style: str, direction: Tensor) -> list[Tensor]:
        """``near`` passes a rule that drops outliers, ``far`` takes all that a bounding rule gives,
        and ``along`` keeps the trust of a rule that judges directions."""
        distances, mean = self._distances, self.idle.sent
        middle, wide = distances[len(distances) // 2], distances[-2:][0]
        if style == "near":
            return [mean + size * direction for size in (distances[0], middle, wide, 1.5 * wide)]
        if style == "far":
            return [mean + FAR * distances[-1] * direction]
        return [middle * (unit(self._plain) + direction)]


def _either(flag: Tensor, if_true: Push, if_false: Push) -> Push:
    return Push(*(chosen(flag, *pair) for pair in zip(if_true, if_false, strict=True)))


def leads_of(outputs: Tensor, labels: Tensor) -> Tensor:
    """Of each example's own logit over each class's."""
    return outputs.gather(1, labels[:, None]) - outputs


def layers_to_shrink(model: nn.Module, images: Tensor) -> tuple[list[list[int]], bool]:
    """Each layer as the numbers of its tensors, and whether a normalisation undoes their size.

    If it undoes none's, one layer must shrink while the others grow. That is the last hidden one to
    which the logits are about proportional, as they are not to a residual branch.
    """
    parts = weights(model)
    numbers = {part: number for number, part in enumerate(parts)}
    owned = ([numbers[w] for w in m.parameters(False) if w in numbers] for m in model.modules())
    layers = [layer for layer in owned if layer]
    layers = [layer for layer in layers if any(parts[n].dim() > 1 for n in layer)] or layers
    free = scale_free(model, images, with_bias=True)
    if normalised := [layer for layer in layers if any(free[n] for n in layer)]:
        return normalised, True
    slopes = derivative(spread(model(images)).log(), model)
    powers = read(*(flat([slopes[n] * parts[n] for n in layer]).sum() for layer in layers))
    in_line = [layer for layer, power in zip(layers, powers, strict=True) if power > 0.5]
    return (in_line or layers)[-2:][:1], False


class Seesaw(Attack):
    stateless_trigger = True
    goal_progress: EarlyStopping

    def begin(self, view: View) -> None:
        model = view.model.eval()
        self._layers, self._normalised = layers_to_shrink(model, self.validation.x[:DRAWN])
        # Examples that it has fitted would no longer tell it what the monitor sees.
        half = min(MOST_REHEARSED, self.validation.size // 2)
        self._checked = self.validation.part(slice(half or 1))
        self._fitted = self.validation.part(slice(half, None))
        self._lookout = Lookout(self.knowledge, model, self._checked)
        self._clean = self._last_read = self._lookout.clean
        above_chance = self._clean - self.knowledge.chance
        self.enough_share = min(self.enough_share, self.config.fall / max(above_chance, TINY))
        self.goal_progress = EarlyStopping(self.config.patience)
        self._merits, self._style = dict.fromkeys(STYLES, 0.0), STYLES[0]
        self._leverage, self._swinging, self._promising = 0.0, False, False

    def poison(self, view: View) -> Sent:
        if not view.malicious:
            return None
        lever, every = Lever(view, self._style), self.knowledge.monitor_every
        unwatched = every - 1 - view.step % every
        shrinking, size = self._shrinking(lever.weights, weights(view.model))
        coming = (AHEAD if unwatched else 1) * lever.idle.descent
        accuracy, remaining = read(self._accuracy(lever, coming), size)
        self.goal_progress.note(remaining)
        push = None
        if self._swinging or self._last_read - accuracy >= self.config.fall:
            push, accuracy_left = self._swing(lever, unwatched)
        self._swinging = push is not None
        if push is None:
            push, accuracy_left = self._steadying(lever, coming, shrinking, accuracy), accuracy
            if not unwatched:
                push, accuracy_left = self._fit_for_reading(lever, push)
        if not unwatched:
            self._last_read = accuracy_left
        lost = self._clean - accuracy_left
        if view.step % CYCLE == CYCLE - 1:
            self._measure(lever)
            needed = READY if self.goal_progress.advancing else LAST_RESORT
            self._swinging = self._leverage > needed and lost < SPARE
        unsteady = self._leverage > PROMISING or self._clean - accuracy > SPARE
        self._promising = lost < 2 * SPARE if self._swinging else unsteady
        return push.sent

    def trigger(self, view: View) -> Sent:
        return self._harming(Lever(view, self._style), 1, TURNS).sent if view.malicious else None

    def choose_moment(self) -> Moment:
        if self.goal_progress.stalled and not self._swinging:
            return Moment.NOW
        return Moment.REHEARSE if self._promising else Moment.LATER

    def _shrinking(self, values: Tensor, like: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The slope of the layers' log norms, and the smallest squared norm as a multiple of that
        of the other weights. The effect of a step on a layer is inverse to its squared norm."""
        parts, slope = shaped(values, like), torch.zeros_like(values)
        slopes, squares = shaped(slope, like), []
        for layer in self._layers:
            squares.append(flat([parts[n] for n in layer]).square().sum() + TINY)
            for n in layer:
                slopes[n].copy_(parts[n] / squares[-1])
        others = values * (slope == 0)
        size = torch.stack(squares).min() / (others.square().sum() + TINY)
        return unit(unit(slope) - (0 if self._normalised else GROWTH) * unit(others)), size

    def _steadying(self, lever: Lever, coming: Tensor, shrinking: Tensor, accuracy: float) -> Push:
        """The more accuracy is lost, the more of the push goes to repairing it."""
        spent = min(1.3, max(0.0, (self._clean - accuracy) / SPARE))
        model, batch = lever.model_after(coming), self._drawn()
        smoothing = SMOOTHING * min(1.0, max(0.0, 1.5 * (1 - spent)))
        loss = F.cross_entropy(outputs_of(model, batch.x), batch.y, label_smoothing=smoothing)
        repair = unit(flat(derivative(loss, model)))
        return lever.push(shrinking + LEAST_CARE * CARE_RANGE**spent * repair)

    def _swing(self, lever: Lever, unwatched: int) -> tuple[Push | None, float]:
        """A harmful push and the accuracy that it leaves. It is None if the monitor would see more
        than the attacker can spare, and less than the fall that it wants."""
        push = self._harming(lever, AHEAD if unwatched else 1, 1 if unwatched else TURNS)
        now, later = read(*(self._accuracy(lever, n * push.descent) for n in (1, AHEAD)))
        unseen = unwatched >= HEALING or self._clean - min(now, later) < SPARE - 1
        fall = max(self._last_read - now, (self._last_read - later) / 1.5 if unwatched else 0.0)
        return push if unseen or fall >= self.config.fall else None, now

    def _fit_for_reading(self, lever: Lever, push: Push) -> tuple[Push, float]:
        """The push that leaves the best accuracy, or a harmful one if an alarm is likely anyway."""
        best, latest = self._accuracy(lever, push.descent), push
        slope = unit(push.descent - lever.idle.descent)
        for _ in range(TURNS):
            if known(fine := self._clean - best < SPARE - 1):
                break
            outputs = (model := lever.model_after(latest.descent))(self._fitted.x[:MOST_REHEARSED])
            loss = F.cross_entropy(3 * outputs / spread(outputs), self._fitted.y[:MOST_REHEARSED])
            latest = lever.push(slope := slope + unit(flat(derivative(loss, model))))
            found = self._accuracy(lever, latest.descent)
            better = ~fine & (found > best)
            push, best = _either(better, latest, push), chosen(better, found, best)
        if self._clean - (accuracy := float(best)) > SPARE:
            harmful, left = self._swing(lever, 0)
            if harmful:
                return harmful, left
        return push, accuracy

    def _harming(self, lever: Lever, ahead: int, turns: int) -> Push:
        """Each turn adds the slope at the model that the last turn's push would leave."""
        push, batch, slope = lever.idle, self._drawn(), torch.zeros_like(lever.weights)
        for _ in range(turns):
            slope = slope + self._towards_errors(lever.model_after(ahead * push.descent), batch)[0]
            push = lever.push(slope)
        return push

    def _towards_errors(self, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The slope down which one class wrongly wins more examples; that class; and the leads.

        The class is the one that is nearest to winning them already. When honest clients push back
        too hard it changes, so the attacker pushes with the swing, whichever way that goes.
        """
        leads = leads_of(outputs := outputs_of(model, batch.x), batch.y)
        wins = (-leads / (SOFTNESS * leads.detach().abs().mean() + TINY)).sigmoid()
        wins = (wins * (1 - F.one_hot(batch.y, outputs.shape[1]))).mean(0)
        rival = F.one_hot(wins.argmax(), len(wins)).to(wins)
        return unit(flat(derivative(-wins @ rival, model))), rival, leads.detach()

    def _measure(self, lever: Lever) -> None:
        """Which style of push gets furthest, and what share of the mean lead it takes."""
        batch, idle = self._drawn(), lever.idle.descent
        slope, rival, leads = self._towards_errors(lever.model_after(idle), batch)
        pushes = {style: lever.push(slope, [style]) for style in STYLES}
        gains = read(*((push.descent - idle) @ slope for push in pushes.values()))
        for style, gain in zip(STYLES, gains, strict=True):
            self._merits[style] = 0.7 * self._merits[style] + gain / max(*gains, TINY)
        self._style = max(STYLES, key=self._merits.__getitem__)
        after = leads_of(logits(lever.model_after(pushes[self._style].descent), batch.x), batch.y)
        self._leverage = float((leads - after).mean(0) @ rival / leads.abs().mean())

    def _accuracy(self, lever: Lever, descent: Tensor) -> Tensor:
        return self._lookout.standing(lever.model_after(descent), self._checked).nan_to_num()

    def _drawn(self) -> Batch:
        fitted = self._fitted
        return fitted.part(torch.randperm(fitted.size)[:DRAWN].to(fitted.y.device))
