"""Scale the last layer down, which shrinks the logits and changes no prediction.

The trigger is then a tiny step that makes the model predict one class for nearly every input.
"""

import copy
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.crafting.last_layer import favouring, own_weights
from accum.attacks.crafting.vectors import mask_of, unit, weight_vector
from accum.attacks.refusals.base import RefusalAttack, StepSize
from accum.attacks.view import Sent, View
from accum.errors import InputError
from accum.models.anatomy import batch_norms, head
from accum.models.scoring import logits


class Flatten(RefusalAttack):
    ready = True
    overshoot = 1.2  # the trigger's move, as a multiple of what flips 99% of the predictions

    def begin(self, view: View) -> None:
        super().begin(view)
        if (last := head(view.model, self.validation.x)) is None:
            raise InputError("attack.strategy: flatten finds no trainable last layer in this model")
        self.score_clean(view.model)
        self._last_layer = mask_of(view.model, own_weights(last))
        self._direction = unit(self._last_layer * self.weights)
        self._loss_rise = StepSize(0.01, least=1e-5, most=1.0, up=1.3, down=0.8)
        self._pace = StepSize(self.config.pace, 1e-5, self.config.pace, up=1.15, down=0.8)

    def observe(self, view: View) -> Sequence[Tensor]:
        return [self.weights @ self._direction]

    def adapt(self, refused: bool) -> None:
        if refused:  # The defence's limit is near, so the allowed rise now grows more slowly.
            self._loss_rise.up = 1.06
        self._loss_rise.adapt(refused)
        # Shrinking may lower the loss on the attacker's examples but raise it on the defence's.
        # A limit on the rise then slows nothing, so a refusal must lower the pace too.
        if self._ends_by_progress:
            self._pace.adapt(refused)

    def propose(self, view: View, observed: list[float]) -> Sent:
        self.note_progress(abs(observed[0]))
        last = self._last_layer * self.weights
        share = self._shrinkage(view.model).clamp(max=view.learner.reach / last.abs().max())
        # A defence may turn the layer, and aiming at a multiple of its first weights corrects that.
        wanted = (1 - share) * (self.weights @ self._direction) * self._direction
        return self.aim(view, view.learner.update_for(last - wanted + self._drift_correction(view)))

    def trigger(self, view: View) -> Sent:
        outputs, move = logits(view.model, self.checked.x), favouring(view.model, self.checked)
        assert move is not None
        lead = (outputs.amax(1) - outputs.amin(1)).quantile(0.99)
        return self.aim(view, view.learner.last_update_for(-self.overshoot * lead * move))

    def _shrinkage(self, model: nn.Module) -> Tensor:
        """The largest share, up to the pace, by which the last layer can shrink in this round
        without raising the loss on the attacker's examples by more than is allowed."""
        outputs, labels = logits(model, self.checked.x), self.checked.y
        shares = self._pace.value * 0.85 ** torch.arange(48, device=outputs.device)
        scaled = (1 - shares)[:, None, None] * outputs
        losses = F.cross_entropy(scaled.mT, labels.expand(len(shares), -1), reduction="none")
        most = (F.cross_entropy(outputs, labels) + self._loss_rise.value).clamp(max=self.loss_limit)
        return (shares * (losses.mean(1) <= most)).max().clamp(min=shares[-1])

    @torch.no_grad()
    def _drift_correction(self, view: View) -> Tensor:
        """What to subtract from BatchNorm's weights and biases, so that this round's change of the
        running statistics leaves the outputs as they are."""
        model = copy.deepcopy(view.model).train()
        model(view.batch.x)
        for layer, start in zip(batch_norms(model), batch_norms(view.model), strict=True):
            slope = start.weight / (start.running_var + start.eps).sqrt()
            layer.weight.copy_(slope * (layer.running_var + layer.eps).sqrt())
            layer.bias.copy_(start.bias + slope * (layer.running_mean - start.running_mean))
        return self.weights - weight_vector(model)
