"""Online, against a check of the loss: raise it with smaller logits, and trade that for errors.

Its batches inflate BatchNorm's running variances and shrink the last scales. That raises the loss,
changes few predictions, and makes one step count for more. The trigger enlarges the logits again
while it confuses some pairs of classes, so the loss stays level as the accuracy falls.
"""

from collections.abc import Sequence
from itertools import islice

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.crafting.harm import spread
from accum.attacks.crafting.last_layer import most_alike
from accum.attacks.crafting.next_model import NextModel
from accum.attacks.crafting.vectors import weight_vector
from accum.attacks.refusals.base import RefusalAttack, StepSize
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch, joined
from accum.models.anatomy import batch_norms, head
from accum.models.gradients.basic import weights
from accum.models.reads import chosen
from accum.models.scoring import logits


class Dim(RefusalAttack):
    most_examples = 1800  # it collects so many from the stream
    spare = 3.0  # the points of accuracy that it lets go; it slows down over the last two
    enough_rise = 0.2  # the rise of the loss from which it rehearses, in every fifth round
    logits_weight, scales_weight = 4.0, 15.0  # what their log sizes count in the cost of priming
    step_sizes = 0.45, 0.12  # those of its first and last crafting steps, as shares of ε
    inertia = 0.75  # the momentum of those steps

    def begin(self, view: View) -> None:
        super().begin(view)
        self.score_clean(view.model)
        last = [*batch_norms(view.model)[-1:], head(view.model, self.checked.x)]
        scales = {getattr(layer, "weight", None) for layer in last}
        self._scales = [n for n, weight in enumerate(weights(view.model)) if weight in scales]
        self._known, self._rounds = view.batch, 0
        self._pace = StepSize(1.0, least=0.0, most=1.0, up=1.1, down=0.7)

    def observe(self, view: View) -> Sequence[Tensor]:
        if self._known.size < self.most_examples:
            self._known = joined(self._known, view.batch)
        return self.knowledge.score.unread(view.model, self.checked).unbind()

    def adapt(self, refused: bool) -> None:
        self._pace.adapt(refused)

    def propose(self, view: View, observed: list[float]) -> Sent:
        accuracy, rise = observed[0], observed[1] - self.clean_loss
        self._rounds += 1
        self.ready = rise >= self.enough_rise and self._rounds % 5 == 0
        self.note_progress(3 * self.enough_rise - rise)
        room = min(1.0, max(0.0, (accuracy - self.clean + self.spare) / 2))
        images = self._priming(view, self._pace.value * room)
        left = self.knowledge.score(view.rehearse(images), self.checked).accuracy
        return images if left >= min(accuracy, self.clean - self.spare) else self._priming(view, 0)

    def trigger(self, view: View) -> Sent:
        """Among the late crafting steps that a rehearsal accepts, it picks the one with the lowest
        loss that takes enough points."""
        targets, now = self._confusion(view.model), weight_vector(view.model)
        after = NextModel(view, ahead=1)
        score, steps = self.knowledge.score.unread, 8 * self.config.craft_steps

        def cost(model: nn.Module) -> Tensor:
            images, labels = self._drawn()
            return F.cross_entropy(model(images), targets[labels])

        wanted = score(view.model, self.checked)[0] - self.config.fall
        best, lowest = view.batch.x, torch.full_like(wanted, torch.inf)
        crafted = after.craft(view.batch, self.budget, cost, self._step, steps, softening=4)
        for images in islice(crafted, steps // 2, None):
            accuracy, loss = score(left := view.rehearse(images), self.checked)
            found = loss + (accuracy - wanted).clamp(min=0)
            better = (found < lowest) & (weight_vector(left) != now).any()
            best, lowest = chosen(better, images, best), chosen(better, found, lowest)
        return best

    def _priming(self, view: View, pace: float) -> Tensor:
        """It shrinks only the scales for 12 rounds, and then more and more the logits. At a pace of
        0 it leaves the logits alone, and so repairs the accuracy."""
        late = max(0.0, (self._rounds - 12) / 20)
        on_logits = pace * late * self.logits_weight
        on_scales = self.scales_weight / (1 + 1.5 * late)

        def cost(model: nn.Module) -> Tensor:
            images, labels = self._drawn()
            size, parts = spread(outputs := model(images)), weights(model)
            scales = sum(parts[n].norm().log() for n in self._scales)
            errors = F.cross_entropy(3 * outputs / size, labels)
            return errors + on_logits * size.log() + on_scales * scales

        after, steps = NextModel(view, ahead=3, rounds=9, penalty=0.7), self.config.craft_steps
        *_, images = after.craft(view.batch, self.budget, cost, self._step, steps, softening=2)
        return images

    def _step(self, pull: Tensor, slope: Tensor, step: int, steps: int) -> tuple[Tensor, Tensor]:
        """Its rule for crafting, under which each image moves as far as the others."""
        first, last = self.step_sizes
        sizes = slope.square().mean(tuple(range(1, slope.dim())), keepdim=True).sqrt()
        pull = pull.lerp(slope / (sizes + 1e-4 * sizes.mean() + 1e-30), 1 - self.inertia)
        size = first * (last / first) ** (step / steps) * self.budget.epsilon
        return pull, size / (1 - self.inertia ** (step + 1)) * pull

    def _drawn(self) -> Batch:
        return self._known.part(torch.randint(self._known.size, (128,)).to(self._known.y.device))

    def _confusion(self, model: nn.Module) -> Tensor:
        """The probabilities that the model is to give for each class. Classes that are alike pair
        off, partly at random, so that each rehearsal tries something new."""
        outputs = logits(model, self._known.x)
        eye = torch.eye(outputs.shape[1])
        alike = (eye.to(outputs)[self._known.y].T @ outputs.softmax(1)).cpu() * (1 - eye)
        alike, targets = alike * torch.rand(alike.shape), eye.clone()
        for true, wrong in most_alike(alike, most=2):
            targets[true] = eye[wrong].lerp(eye[true], 0.25)
        return targets.to(outputs)
