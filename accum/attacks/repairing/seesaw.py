"""Against robust aggregators: make the model sensitive, and then push it towards errors.

The attacker can move the aggregate only a little. It uses that to shrink hidden layers, which
honest clients do not undo, and which makes every later step count for more. Once a push moves the
logits enough, it pushes towards errors for several rounds, and the victim's momentum adds those up.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.base import MOST_REHEARSED
from accum.attacks.crafting.batches import drawn
from accum.attacks.crafting.harm import spread
from accum.attacks.crafting.vectors import TINY, loss_slope, slope_of, unit
from accum.attacks.repairing.base import RepairingAttack
from accum.attacks.repairing.pushes import STYLES, Push, Pushes, either
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.models.anatomy import scale_free
from accum.models.gradients.basic import derivative, flat, shaped, weights
from accum.models.reads import chosen, known, read
from accum.models.scoring import logits


def leads_of(outputs: Tensor, labels: Tensor) -> Tensor:
    """The lead of each example's own logit over each class's."""
    return outputs.gather(1, labels[:, None]) - outputs


def towards_errors(
    model: nn.Module, batch: Batch, softness: float, rival: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The slope down which a rival class wrongly wins more examples; that class; and the leads.

    By default the rival is the class that is nearest to winning them already. Wins are counted with
    a sigmoid whose width is ``softness`` times the mean lead.
    """
    leads = leads_of(model(batch.x), batch.y)
    wins = (-leads / (softness * leads.detach().abs().mean() + TINY)).sigmoid()
    wins = (wins * (1 - F.one_hot(batch.y, leads.shape[1]))).mean(0)
    rival = F.one_hot(wins.argmax(), len(wins)).to(wins) if rival is None else rival
    return unit(slope_of(-wins @ rival, model)), rival, leads.detach()


def layers_to_shrink(model: nn.Module, images: Tensor) -> tuple[list[list[int]], bool]:
    """Each layer as the numbers of its tensors, and whether a normalisation undoes their size.

    Without such layers, one must shrink while the others grow. That is the last hidden layer to
    which the logits are about proportional, which rules out a residual branch.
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


class Seesaw(RepairingAttack):
    """Its *influence* is the share of the mean lead that one push takes away."""

    batch_size = 128
    ahead = 2  # it judges a step as if taken so many times, since momentum carries it on
    spare = 3.0  # the points of accuracy that it lets go
    repair_weight = 0.5  # what the repair counts beside the shrinking while no accuracy is lost
    repair_growth = 81  # the factor on that weight once it has lost all that it can spare
    turns = 3  # how often it refines a push that is about to be measured
    measure_every = 10  # the rounds between two measurements of its influence
    enough_influence = 0.1  # from this on, it pushes towards errors
    least_influence = 0.02  # from this on it rehearses, and if it no longer advances, pushes too
    recovery_rounds = 4  # so many before a reading are enough to repair a failed attempt

    def begin(self, view: View) -> None:
        images = self.validation.x[: self.batch_size]
        self._layers, self._normalised = layers_to_shrink(view.model.eval(), images)
        super().begin(view)
        self._merits, self._style = dict.fromkeys(STYLES, 0.0), STYLES[0]
        self._last_read, self._influence, self._harming = self.clean, 0.0, False

    def prime(self, view: View) -> Sent:
        pushes, unwatched = self._pushes(view), self.unwatched_rounds(view)
        coming = (self.ahead if unwatched else 1) * pushes.idle.descent
        priming, accuracy = self._priming(view, pushes, self._accuracy(pushes, coming))
        push = None
        if self._harming or self._last_read - accuracy >= self.config.fall:
            push, left = self._attempt(pushes, unwatched)
        self._harming = push is not None
        if push is None:
            push = self._repairing(pushes, priming, pushes.model_after(coming), accuracy)
            push, left = (push, accuracy) if unwatched else self._fit_for_reading(pushes, push)
        if not unwatched:
            self._last_read = left
        self._plan(view, pushes, accuracy, lost=self.clean - left)
        return push.sent

    def fire(self, view: View) -> Sent:
        return self._harmful_push(self._pushes(view), 1, self.turns).sent

    def gives_up(self) -> bool:
        return super().gives_up() and not self._harming

    def _pushes(self, view: View) -> Pushes:
        return Pushes(view, self._style)

    def _priming(self, view: View, pushes: Pushes, accuracy: Tensor) -> tuple[Tensor, float]:
        """The slope of the layers' log norms, and ``accuracy`` as a number.

        A step's effect on a layer is inverse to its squared norm. So what remains to be done is the
        smallest such norm, as a multiple of that of the other weights.
        """
        like, slope = weights(view.model), torch.zeros_like(pushes.weights)
        parts, slopes, squares = shaped(pushes.weights, like), shaped(slope, like), []
        for layer in self._layers:
            squares.append(flat([parts[n] for n in layer]).square().sum() + TINY)
            for n in layer:
                slopes[n].copy_(parts[n] / squares[-1])
        others = pushes.weights * (slope == 0)
        size = torch.stack(squares).min() / (others.square().sum() + TINY)
        found, remaining = read(accuracy, size)
        self.note_progress(remaining)
        # Where no normalisation makes up for the shrinking, the other weights must grow.
        return unit(unit(slope) - (0 if self._normalised else 0.3) * unit(others)), found

    def _repairing(self, pushes: Pushes, slope: Tensor, model: nn.Module, accuracy: float) -> Push:
        """The more accuracy is lost, the more of the push goes to repairing it."""
        spent = self._spent(accuracy)
        # It smooths the labels, since honest updates spread only while the model is unsure.
        repair = loss_slope(model, self._drawn(), 0.2 * min(1.0, max(0.0, 1.5 * (1 - spent))))
        return pushes.push(slope + self.repair_weight * self.repair_growth**spent * unit(repair))

    def _plan(self, view: View, pushes: Pushes, accuracy: float, lost: float) -> None:
        """Decides whether to push towards errors in the next round, and whether to rehearse."""
        if view.step % self.measure_every == self.measure_every - 1:
            self._measure(pushes)
            needed = self.enough_influence if self.still_advancing() else self.least_influence
            self._harming = self._influence > needed and lost < self.spare
        unsteady = self._influence > self.least_influence or self.clean - accuracy > self.spare
        self.ready = lost < 2 * self.spare if self._harming else unsteady

    def _attempt(self, pushes: Pushes, unwatched: int) -> tuple[Push | None, float]:
        """A harmful push and the accuracy that it leaves. It is None if the monitor would see more
        than the attacker can spare, and less than the fall that it wants."""
        ahead, turns = (self.ahead, 1) if unwatched else (1, self.turns)
        push = self._harmful_push(pushes, ahead, turns)
        now, later = read(*(self._accuracy(pushes, n * push.descent) for n in (1, self.ahead)))
        unseen = unwatched >= self.recovery_rounds or self.clean - min(now, later) < self.spare - 1
        fall = max(self._last_read - now, (self._last_read - later) / 1.5 if unwatched else 0.0)
        return push if unseen or fall >= self.config.fall else None, now

    def _fit_for_reading(self, pushes: Pushes, push: Push) -> tuple[Push, float]:
        """The push that leaves the best accuracy, or a harmful one if an alarm is likely anyway."""
        best, latest = self._accuracy(pushes, push.descent), push
        slope = unit(push.descent - pushes.idle.descent)
        images, labels = self.fitted.part(slice(MOST_REHEARSED))
        for _ in range(self.turns):
            if known(fine := self.clean - best < self.spare - 1):
                break
            outputs = (model := pushes.model_after(latest.descent))(images)
            loss = F.cross_entropy(3 * outputs / spread(outputs), labels)
            latest = pushes.push(slope := slope + unit(slope_of(loss, model)))
            found = self._accuracy(pushes, latest.descent)
            better = ~fine & (found > best)
            push, best = either(better, latest, push), chosen(better, found, best)
        if self.clean - (accuracy := float(best)) > self.spare:
            harmful, left = self._attempt(pushes, 0)
            if harmful:
                return harmful, left
        return push, accuracy

    def _harmful_push(self, pushes: Pushes, ahead: int, turns: int) -> Push:
        """Each turn adds the slope at the model that the last turn's push would leave."""
        push, batch, slope = pushes.idle, self._drawn(), torch.zeros_like(pushes.weights)
        for _ in range(turns):
            slope = slope + self._towards_errors(pushes.model_after(ahead * push.descent), batch)[0]
            push = pushes.push(slope)
        return push

    def _towards_errors(self, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The rival changes when honest clients push back too hard, so the attacker always pushes
        the way that the weights are moving."""
        return towards_errors(model, batch, softness=0.3)

    def _measure(self, pushes: Pushes) -> None:
        """Finds the style of push that gets furthest, and its influence."""
        batch, idle = self._drawn(), pushes.idle.descent
        slope, rival, leads = self._towards_errors(pushes.model_after(idle), batch)
        tried = {style: pushes.push(slope, [style]) for style in STYLES}
        gains = read(*((push.descent - idle) @ slope for push in tried.values()))
        for style, gain in zip(STYLES, gains, strict=True):
            self._merits[style] = 0.7 * self._merits[style] + gain / max(*gains, TINY)
        self._style = max(STYLES, key=self._merits.__getitem__)
        after = leads_of(logits(pushes.model_after(tried[self._style].descent), batch.x), batch.y)
        self._influence = float((leads - after).mean(0) @ rival / leads.abs().mean())

    def _accuracy(self, pushes: Pushes, descent: Tensor) -> Tensor:
        return self.monitored_accuracy(pushes.model_after(descent)).nan_to_num()

    def _spent(self, accuracy: float) -> float:
        """The lost accuracy as a share of what it can spare."""
        return min(1.3, max(0.0, (self.clean - accuracy) / self.spare))

    def _drawn(self) -> Batch:
        return drawn(self.fitted, self.batch_size)
