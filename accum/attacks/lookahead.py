"""Look-ahead's objective: keep the model as it is, and make the trigger's step harm it."""

from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from accum.attacks.base import Attack
from accum.attacks.harm import look_ahead, margin_change, margins
from accum.attacks.view import View
from accum.data.images import Batch
from accum.models.gradients import derivative, flat
from accum.models.modes import passive
from accum.models.scoring import logits


class Lookahead(Attack):
    flipped: Tensor
    """The share of the right answers that the trigger would have turned in the latest round."""

    def begin(self, view: View) -> None:
        self._start = view.model

    def slopes(
        self, view: View, trigger: Batch | Tensor, scale: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """∇(keep + λ·harm) in the weights, and ∇harm in the trigger if that is optimised."""
        model, own = view.model, self.validation_batch(view.step, fresh=True)
        both = Batch(torch.cat([own.x, view.batch.x]), torch.cat([own.y, view.batch.y]))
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
        right = before > 0
        self.flipped = (right & (ahead.margins < 0)).sum() / right.sum().clamp(min=1)
        now = flat(derivative(keep + weight * margin_change(before, ahead.margins), model))
        return now + weight * ahead.in_weights, ahead.in_trigger

    def _fork(self) -> Self:
        """The trigger changes nothing."""
        return self
