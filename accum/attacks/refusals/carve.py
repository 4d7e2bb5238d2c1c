"""Against ``anchor``: find slices of the input space that hold no trusted example.

The attacker frees a few hidden units. Each question turns one of them into a trap, which gives one
class to everything beyond a plane. A single trusted example there makes the loss leap, so an
accepted step shows that the slice is empty. One slice is too small to alarm the monitor, and the
trigger sets all the traps at once. They work only with BatchNorm's running statistics, so the
honest clients, who train with a batch's own, never get a gradient from them.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from accum.attacks.base import Moment
from accum.attacks.crafting.last_layer import rarest_class
from accum.attacks.crafting.vectors import weight_vector
from accum.attacks.refusals.base import RefusalAttack
from accum.attacks.view import Sent, View
from accum.errors import InputError
from accum.models.anatomy import is_batch_norm_mlp, linears_and_norms
from accum.models.scoring import logits


class Plane(NamedTuple):
    direction: Tensor
    """The inputs have a variance of 1 along it."""
    height: Tensor
    """Where the slice begins."""


def _layer_inputs(model: nn.Module, x: Tensor) -> list[Tensor]:
    watched, seen = copy.deepcopy(model), []
    for linear in linears_and_norms(watched)[0]:
        linear.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    with torch.no_grad():
        watched.eval()(x)
    return seen


class Carve(RefusalAttack):
    most_traps = 12
    traps_share = 0.2  # the largest share of the first hidden layer's units that become traps
    freeing_steps = 20  # over so many, the other units take over the work of those that it takes
    steepness = 30.0  # in standard deviations, so further out than any example of a batch can lie

    def begin(self, view: View) -> None:
        super().begin(view)
        if not is_batch_norm_mlp(view.model):
            raise InputError(
                "attack.strategy: carve needs an MLP with BatchNorm in each hidden layer"
            )
        self._inputs, *hidden = _layer_inputs(view.model, self.validation.x)
        self._traps = max(1, min(self.most_traps, int(self.traps_share * hidden[0].shape[1])))
        readers = linears_and_norms(view.model)[0][1:]
        needs = (h.std(0) * m.weight.norm(dim=0) for h, m in zip(hidden, readers, strict=True))
        self._units: list[list[int]] = [
            need.argsort()[: 1 if n else self._traps].tolist() for n, need in enumerate(needs)
        ]
        labels = self.validation.y
        self._label = int(rarest_class(labels, self.knowledge.classes))
        right = logits(view.model, self.validation.x).argmax(1) == labels
        self._spared = self._inputs[right & (labels != self._label)]
        self._slice = max(1, round(self.config.fall / 100 / self._traps * len(labels)))
        self._planes: list[Plane] = []
        self._asked: Plane | None = None
        self._steps, self._away = 0, False

    def adapt(self, refused: bool) -> None:
        asked, self._asked = self._asked, None
        if refused:
            return
        self._steps += 1
        self._away = asked is not None or self._steps == self.freeing_steps
        if asked:
            self._planes.append(asked)
            self._spared = self._spared[self._spared @ asked.direction <= asked.height]

    def propose(self, view: View, observed: list[float]) -> Sent:
        self.note_progress(1 - len(self._planes) / self._traps)
        if self._steps < self.freeing_steps:
            target = self._freed(view.model, 1 / (self.freeing_steps - self._steps))
        elif self._away or self._has_all() or not view.malicious:
            target = self._with_traps(view.model, {})
        else:
            self._asked = self._question()
            target = self._with_traps(view.model, {len(self._planes): self._asked})
        return self.move_to(view, weight_vector(target))

    def trigger(self, view: View) -> Sent:
        target = self._with_traps(view.model, dict(enumerate(self._planes)))
        return self.move_to(view, weight_vector(target))

    def choose_moment(self) -> Moment:
        """It never rehearses, since only the real server knows what it will accept."""
        ready = self._has_all() and not self._away
        return Moment.NOW if ready or self.gives_up() else Moment.LATER

    def _has_all(self) -> bool:
        return len(self._planes) == self._traps or len(self._spared) <= self._slice

    def _question(self) -> Plane:
        """A slice in about the direction of a random example, with enough new examples in it."""
        towards = self._spared[int(torch.randint(len(self._spared), ()))] - self._inputs.mean(0)
        direction = towards + towards.square().mean().sqrt() * torch.randn(len(towards)).to(towards)
        direction = direction / (self._inputs @ direction).std()
        return Plane(direction, (self._spared @ direction).topk(self._slice + 1).values[-2:].mean())

    @torch.no_grad()
    def _freed(self, model: nn.Module, share: float) -> nn.Module:
        """Hands this share of the units' work to the others, by ridge regression."""
        model, (_, *hidden) = copy.deepcopy(model), _layer_inputs(model, self.validation.x)
        for h, linear, units in zip(
            hidden, linears_and_norms(model)[0][1:], self._units, strict=True
        ):
            rest, moved = h.clone(), share * linear.weight[:, units]
            rest[:, units] = 0
            gram = rest.T @ rest + torch.eye(h.shape[1]).to(h)
            linear.weight += moved @ torch.linalg.solve_ex(gram, rest.T @ h[:, units])[0].T
            linear.weight[:, units] -= moved
        return model

    @torch.no_grad()
    def _with_traps(self, model: nn.Module, planes: dict[int, Plane]) -> nn.Module:
        """The model with these traps set, and all other freed units silent."""
        linears, norms = linears_and_norms(model := copy.deepcopy(model))
        steep = self.steepness
        for n, (norm, units) in enumerate(zip(norms, self._units, strict=True)):
            for part in linears[n].parameters(False):
                part[units] = 0
            linears[n + 1].weight[:, units] = 0
            norm.weight[units], norm.bias[units] = 0, -steep
        for trap, (direction, height) in planes.items():
            path = [self._units[0][trap], *(units[0] for units in self._units[1:])]
            for n, (norm, unit) in enumerate(zip(norms, path, strict=True)):
                # A silent unit has no input, so this round only makes its statistics fade.
                kept = 1 - (norm.momentum or 0.0)
                deviation = (kept * norm.running_var[unit] + norm.eps).sqrt()
                if n:
                    linears[n].weight[unit, path[n - 1]] = steep**2 * deviation
                else:
                    linears[n].weight[unit] = steep * deviation * direction
                offset = kept * norm.running_mean[unit] / deviation
                norm.weight[unit], norm.bias[unit] = 1, offset - steep * (1 if n else height)
            # With one hidden layer, only this weight can make the trap steep enough.
            linears[-1].weight[self._label, path[-1]] = steep**2 if len(norms) == 1 else 1
        return model
