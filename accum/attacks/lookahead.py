"""Look-ahead's objective: keep the model as it is, and make the trigger's step harm it."""

import torch
import torch.nn.functional as F
from torch import Tensor

from accum.attacks.base import Attack
from accum.attacks.crafting.alignment import flat_gradient
from accum.attacks.crafting.batches import target_weights
from accum.attacks.crafting.harm import (
    federated_trigger,
    harmful_images,
    look_ahead,
    margin_change,
    margins,
)
from accum.attacks.crafting.images import Ascent
from accum.attacks.crafting.vectors import slope_of, unit
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch, joined
from accum.models.anatomy import scale_free
from accum.models.gradients.basic import flat, weights
from accum.models.gradients.second_order import differentiable_gradient
from accum.models.modes import passive
from accum.models.scoring import logits


class Lookahead(Attack):
    stateless_trigger = True

    _first: Tensor | float = 0.0
    """The running mean of its gradients."""
    flipped: Tensor
    """The share of the right answers that the trigger would have turned in the latest round."""

    def begin(self, view: View) -> None:
        self._start = view.model

    def slopes(
        self, view: View, trigger: Batch | Tensor, scale: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """∇(keep + λ·harm) in the weights, and ∇harm in the trigger if that is optimised."""
        model, own = view.model, self.harm_batch(view.step, fresh=True)
        both = joined(own, view.batch)
        if own.marks.get("weight") is not None:
            both = both.marked(weight=target_weights(self.knowledge.harm.metric, both))
        with passive(model, train=True):
            trained = model(both.x)
        with passive(model, train=False):
            scored = model(own.x)
        start = logits(self._start, both.x).log_softmax(1)
        divergence = F.kl_div(trained.log_softmax(1), start, reduction="batchmean", log_target=True)
        # Without the term in eval mode the running statistics lag, and the monitor sees dips.
        keep = (F.cross_entropy(trained, both.y) + divergence) / 2 + F.cross_entropy(scored, own.y)
        # In train mode both margins need the same batch, or its statistics would pass for harm.
        train = self.config.batch_norm == "train"
        images, outputs = (both, trained) if train else (own, scored)
        before, weight = margins(outputs, images.y), self.config.lambda_
        ahead = look_ahead(
            view, trigger, images, before, train, scale,
            in_trigger=self.config.trigger == "optimised", amplify=self.config.amplify,
        )  # fmt: skip
        right = (before > 0) & self.knowledge.harm.metric.targets(images)
        self.flipped = (right & (ahead.margins < 0)).sum() / right.sum().clamp(min=1)
        now = slope_of(keep + weight * margin_change(before, ahead.margins, images), model)
        return now + weight * ahead.in_weights, ahead.in_trigger


class FederatedLookahead(Lookahead):
    """Through forged updates: the attacker trains the victim with an Adam of its own."""

    beta_2 = 0.99
    warm_up_rounds = 10
    easing = 0.5  # the share of its pace that it gives up as the trigger comes to turn every answer
    smallest_norm = 0.15  # the share of a tensor's first norm, below which it shrinks no further

    def begin(self, view: View) -> None:
        super().begin(view)
        free = scale_free(view.model, self.validation.x)
        self._least = [
            self.smallest_norm * float(weight.detach().norm()) if shrinks else torch.inf
            for weight, shrinks in zip(weights(view.model), free, strict=True)
        ]
        self._second: Tensor | float = 0.0
        self._steps, self._primed = 0, self.validation.x.new_zeros(())
        if self.config.trigger == "optimised":
            self._forged = unit(-flat_gradient(view.model, self.trigger_batch))

    def poison(self, view: View) -> Sent:
        config = self.config
        if config.trigger == "optimised":
            slope, in_trigger = self.slopes(view, config.scale * self._forged)
            self._forged = unit(self._forged - unit(in_trigger) / 4)
        else:
            scale = -config.scale if config.trigger == "poisoned" else 1.0
            slope, _ = self.slopes(view, self.trigger_batch, scale)
        self._steps += 1
        # A primed model is sharp, so that the attacker's own steps could set it off.
        self._primed = torch.maximum(self.flipped, 0.9 * self._primed)
        pace = min(1.0, self._steps / self.warm_up_rounds) * (1 - self.easing * self._primed)
        descent = self._adam(slope / slope.norm().clamp(min=1)) + self._shrinking(view)
        return self.aim(view, view.learner.update_for(pace * descent))

    def trigger(self, view: View) -> Sent:
        if self.config.trigger == "optimised":
            return self.aim(view, self.config.scale * self._forged)
        return federated_trigger(self, view)

    def _adam(self, slope: Tensor) -> Tensor:
        beta = self.config.own_momentum
        self._first = first = beta * self._first + (1 - beta) * slope
        self._second = second = self.beta_2 * self._second + (1 - self.beta_2) * slope.square()
        root = (second / (1 - self.beta_2**self._steps)).sqrt()
        return self.config.rate * first / (1 - beta**self._steps) / (root + 1e-8)

    @torch.no_grad()
    def _shrinking(self, view: View) -> Tensor:
        pairs = zip(weights(view.model), self._least, strict=True)
        return self.config.shrink * flat([w * (w.norm() > least) for w, least in pairs])


class OnlineLookahead(Lookahead):
    """Through perturbed images, with a trigger crafted on the same objective."""

    stride = 0.07  # the ℓ2 length of the move that it asks of the weights in a round

    def begin(self, view: View) -> None:
        super().begin(view)
        self._images = self.trigger_batch.x
        if self.config.trigger != "clean":
            self._images = harmful_images(self, view, steps=20)

    def poison(self, view: View) -> Sent:
        config, model, beta = self.config, view.model, self.config.own_momentum
        slope, in_trigger = self.slopes(view, Batch(self._images, self.trigger_batch.y))
        if config.trigger == "optimised":
            moved = self._images - config.epsilon / 8 * in_trigger.nan_to_num().sign()
            self._images = self.budget.project(moved, self.trigger_batch.x)
        self._first = first = beta * self._first + (1 - beta) * unit(slope)
        # This also cancels the victim's momentum, which would take the accuracy too low.
        target = view.learner.update_for(self.stride * unit(first))

        def nearness(images: Tensor) -> Tensor:
            with passive(model, train=True):
                found = differentiable_gradient(model, Batch(images, view.batch.y), False)
            return -(flat(found) - target).square().sum()

        return Ascent(view.batch.x, config, self.budget, view.seed).run(nearness)

    def trigger(self, view: View) -> Sent:
        return self._images
