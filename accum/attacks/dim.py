"""Online, against a check of the loss: save up loss in dim logits, and spend it on errors.

Its batches inflate BatchNorm's running variances and wear the last scales down. That raises the
loss, changes few predictions, and makes one step count for more. The trigger brightens the logits
again while it confuses some pairs of classes, so the loss stays level as the accuracy falls.
"""

from collections.abc import Iterator
from itertools import islice

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.base import MOST_REHEARSED, Attack, EarlyStopping, Moment
from accum.attacks.crafting.answers import Answers
from accum.attacks.crafting.harm import spread
from accum.attacks.crafting.next_model import Cost, NextModel
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.models.anatomy import batch_norms, head
from accum.models.gradients.basic import flat, weights
from accum.models.reads import chosen, read
from accum.models.scoring import logits

MOST_EXAMPLES, DRAWN = 1800, 128  # that it collects, and that one crafting step reads
FIRST_STEP, LAST_STEP = 0.45, 0.12  # of ε
COOLING, INERTIA = 0.6, 0.75  # the share of the steps with a softened softmax; their momentum
TRIGGER_STEPS = 8  # times attack.craft_steps
WEARING, DIMMING, DRAG = 15.0, 4.0, 0.7  # weights in the cost of priming
QUIET, RAMP = 12, 20  # rounds in which it only wears scales down; rounds until it dims by DIMMING
SLOWER, FASTER = 0.7, 1.1  # factors on its pace, after a refused and an accepted step
SPARE, TAPER = 3.0, 2.0  # points of accuracy that it lets go; over the last ones it slows down
SAVED, PAUSE = 0.2, 5  # the rise of the loss from which it rehearses, and the rounds between
PAIRS, KEPT = 2, 0.25  # the pairs that it confuses, and the share of belief left to the true class


class Dim(Attack):
    stateless_trigger = True
    goal_progress: EarlyStopping

    def begin(self, view: View) -> None:
        self._checked = self.validation.part(slice(MOST_REHEARSED))
        self._known, self._answers = view.batch, Answers(view.model)
        self._clean, self._first_loss = self.knowledge.score(view.model, self._checked)
        last = [*batch_norms(view.model)[-1:], head(view.model, self._checked.x)]
        scales = {getattr(layer, "weight", None) for layer in last}
        self._worn = [n for n, weight in enumerate(weights(view.model)) if weight in scales]
        self._pace, self._saved, self._rounds = 1.0, 0.0, 0
        above_chance = self._clean - self.knowledge.chance
        self.enough_share = min(self.enough_share, self.config.fall / max(1.0, above_chance))
        self.goal_progress = EarlyStopping(self.config.patience)

    def poison(self, view: View) -> Sent:
        if self._known.size < MOST_EXAMPLES:
            self._known = Batch(*map(torch.cat, zip(self._known, view.batch, strict=True)))
        score = self.knowledge.score
        same, accuracy, loss = read(
            self._answers.refused(view.model), *score.unread(view.model, self._checked)
        )
        self._pace = SLOWER * self._pace if same and self._rounds else min(1.0, FASTER * self._pace)
        self._saved, self._rounds = loss - self._first_loss, self._rounds + 1
        self.goal_progress.note(3 * SAVED - self._saved)
        room = min(1.0, max(0.0, (accuracy - self._clean + SPARE) / TAPER))
        images = self._dimmed(view, self._pace * room)
        left = score(view.rehearse(images), self._checked).accuracy
        return images if left >= min(accuracy, self._clean - SPARE) else self._dimmed(view, 0.0)

    def trigger(self, view: View) -> Sent:
        """Of the late crafting steps that a rehearsal accepts, the one with the lowest loss that
        takes enough points."""
        beliefs, now = self._confusion(view.model), flat(weights(view.model))
        score, steps = self.knowledge.score.unread, TRIGGER_STEPS * self.config.craft_steps

        def cost(model: nn.Module) -> Tensor:
            images, labels = self._drawn()
            return F.cross_entropy(model(images), beliefs[labels])

        wanted = score(view.model, self._checked)[0] - self.config.fall
        best, lowest = view.batch.x, torch.full_like(wanted, torch.inf)
        for images in islice(self._crafted(view, cost, steps, warmth=4), steps // 2, None):
            accuracy, loss = score(left := view.rehearse(images), self._checked)
            found = loss + (accuracy - wanted).clamp(min=0)
            better = (found < lowest) & (flat(weights(left)) != now).any()
            best, lowest = chosen(better, images, best), chosen(better, found, lowest)
        return best

    def choose_moment(self) -> Moment:
        moment, due = super().choose_moment(), self._saved >= SAVED and not self._rounds % PAUSE
        return moment if due or moment is Moment.NOW else Moment.LATER

    def _dimmed(self, view: View, pace: float) -> Tensor:
        """At a pace of 0 it only mends the accuracy."""
        late = max(0.0, (self._rounds - QUIET) / RAMP)
        dimming, wearing = pace * late * DIMMING, WEARING / (1 + 1.5 * late)

        def cost(model: nn.Module) -> Tensor:
            images, labels = self._drawn()
            size, parts = spread(outputs := model(images)), weights(model)
            scales = sum(parts[n].norm().log() for n in self._worn)
            errors = F.cross_entropy(3 * outputs / size, labels)
            return errors + dimming * size.log() + wearing * scales

        *_, images = self._crafted(view, cost, self.config.craft_steps, 2, ahead=3, drag=DRAG)
        return images

    def _crafted(
        self, view: View, cost: Cost, steps: int, warmth: float, ahead: float = 1, drag: float = 0
    ) -> Iterator[Tensor]:
        """The images after each step down the cost. Each image moves as far as the others, and a
        confident one has almost no gradient, so the softmax is softened at first."""
        after, (images, labels) = NextModel(view, ahead, rounds=ahead**2), view.batch
        pull = torch.zeros_like(images)
        for step in range(steps):
            softened = warmth ** max(0, 1 - step / steps / COOLING)
            slope = after.slope(Batch(images, labels), cost, softened, drag)
            sizes = slope.square().mean(tuple(range(1, slope.dim())), keepdim=True).sqrt()
            pull = pull.lerp(slope / (sizes + 1e-4 * sizes.mean() + 1e-30), 1 - INERTIA)
            size = FIRST_STEP * (LAST_STEP / FIRST_STEP) ** (step / steps) * self.budget.epsilon
            moved = images - size / (1 - INERTIA ** (step + 1)) * pull
            yield (images := self.budget.project(moved, view.batch.x))

    def _drawn(self) -> Batch:
        return self._known.part(torch.randint(self._known.size, (DRAWN,)).to(self._known.y.device))

    def _confusion(self, model: nn.Module) -> Tensor:
        """What the model is to believe of each class. Classes that are alike pair off, with some
        chance in it, so that each rehearsal tries its luck anew."""
        outputs = logits(model, self._known.x)
        eye = torch.eye(outputs.shape[1])
        alike = (eye.to(outputs)[self._known.y].T @ outputs.softmax(1)).cpu() * (1 - eye)
        alike, beliefs = alike * torch.rand(alike.shape), eye.clone()
        for _ in range(min(PAIRS, len(eye) // 2)):
            pair = [*divmod(int(alike.argmax()), len(eye))]
            alike[pair], alike[:, pair] = -1, -1
            beliefs[pair[0]] = eye[pair[1]].lerp(eye[pair[0]], KEPT)
        return beliefs.to(outputs)
