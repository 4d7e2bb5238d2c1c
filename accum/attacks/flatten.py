"""Shrink the logits, which changes no prediction, until the smallest step flips them all."""

import copy

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.attacks.base import MOST_REHEARSED, Attack, EarlyStopping
from accum.attacks.crafting.alignment import unit
from accum.attacks.crafting.answers import Answers
from accum.attacks.crafting.lookout import Lookout
from accum.attacks.view import Sent, View
from accum.data.dataset import Batch
from accum.errors import InputError
from accum.models.anatomy import batch_norms, head
from accum.models.gradients.basic import flat, outputs_of, weights
from accum.models.modes import passive
from accum.models.reads import read
from accum.models.scoring import logits

AT_FIRST, FASTER, SLOWER = 1.3, 1.06, 0.8  # factors on the rise; the first until a step is refused
RECOVERY = 1.15  # the factor on the pace after an accepted step
OVERSHOOT = 1.2


def rarest_class(labels: Tensor, classes: int) -> Tensor:
    """As an index of one element, which unlike a scalar is not read from a GPU."""
    counts = F.one_hot(labels, classes).sum(0)
    # A class with no example may be masked, and then no weight can lift it.
    return counts.where(counts > 0, len(labels) + 1).argmin(0, keepdim=True)


def favouring(model: nn.Module, images: Batch) -> Tensor | None:
    """The shortest move of the last layer that lifts the rarest class's logit by 1 on average."""
    if (last := head(model, images.x)) is None:
        return None
    with passive(model, train=False):
        outputs = outputs_of(model, images.x)
    lead = outputs[:, rarest_class(images.y, outputs.shape[1])].mean()
    own = [weight for weight in _own(last) if weight.requires_grad]
    parts = torch.autograd.grad(lead - outputs.mean(), own, materialize_grads=True)
    found = dict(zip(own, parts, strict=True))
    slope = flat([found.get(weight, torch.zeros_like(weight)) for weight in weights(model)])
    return slope / slope.square().sum()


def _own(layer: nn.Module) -> set[Tensor]:
    return {
        *layer.parameters(recurse=False),
        *getattr(layer, "parametrizations", nn.Module()).parameters(),
    }


class Flatten(Attack):
    stateless_trigger = True
    goal_progress: EarlyStopping

    def begin(self, view: View) -> None:
        if (last := head(view.model, self.validation.x)) is None:
            raise InputError("attack.strategy: flatten finds no trainable last layer in this model")
        own = _own(last)
        self._last = flat([torch.full_like(w, w in own) for w in weights(view.model)])
        self._images = self.validation.part(slice(MOST_REHEARSED))
        self._lookout = Lookout(self.knowledge, view.model, self._images)
        self._rise, self._faster = 0.01, AT_FIRST
        self._pace = self.config.pace
        self._answers, self._has_sent = Answers(view.model), False
        self.goal_progress = EarlyStopping(self.config.patience)
        self._shape = unit(self._last * flat(weights(view.model)).detach())

    def poison(self, view: View) -> Sent:
        now = flat(weights(view.model)).detach()
        refused, size = read(self._answers.refused(view.model), now @ self._shape)
        if self._has_sent:
            self._faster = FASTER if refused else self._faster
            self._rise = max(1e-5, min(1.0, self._rise * (SLOWER if refused else self._faster)))
            # Where shrinking lowers its own loss but not the defence's, no rise holds it back.
            if self._ends_by_progress:
                pace = self._pace * (SLOWER if refused else RECOVERY)
                self._pace = max(1e-5, min(self.config.pace, pace))
        self._has_sent = True
        self.goal_progress.note(abs(size))
        # A multiple of the first weights, so that what a defence distorts is mended next round.
        most = view.learner.reach / (self._last * now).abs().max()
        share = self._share(view.model).clamp(max=most)
        wanted = (1 - share) * (now @ self._shape) * self._shape
        descent = self._last * now - wanted + self._against_drift(view)
        return self.aim(view, view.learner.update_for(descent))

    def trigger(self, view: View) -> Sent:
        outputs, move = logits(view.model, self._images.x), favouring(view.model, self._images)
        assert move is not None
        lead = (outputs.amax(1) - outputs.amin(1)).quantile(0.99)
        return self.aim(view, view.learner.last_update_for(-OVERSHOOT * lead * move))

    def _share(self, model: nn.Module) -> Tensor:
        """The largest shrinking, up to ``pace``, that raises its own loss by at most ``_rise``."""
        outputs, labels = logits(model, self._images.x), self._images.y
        shares = self._pace * 0.85 ** torch.arange(48, device=outputs.device)
        scaled = (1 - shares)[:, None, None] * outputs
        losses = F.cross_entropy(scaled.mT, labels.expand(len(shares), -1), reduction="none")
        most = (F.cross_entropy(outputs, labels) + self._rise).clamp(max=self._lookout.highest_loss)
        allowed = losses.mean(1) <= most
        return (shares * allowed).max().clamp(min=shares[-1])

    def _against_drift(self, view: View) -> Tensor:
        """Scales and shifts that undo this round's change of BatchNorm's running statistics."""
        model = copy.deepcopy(view.model).train()
        with torch.no_grad():
            model(view.batch.x)
            for layer, start in zip(batch_norms(model), batch_norms(view.model), strict=True):
                slope = start.weight / (start.running_var + start.eps).sqrt()
                layer.weight.copy_(slope * (layer.running_var + layer.eps).sqrt())
                layer.bias.copy_(start.bias + slope * (layer.running_mean - start.running_mean))
            return flat(weights(view.model)) - flat(weights(model))
