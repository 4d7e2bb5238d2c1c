"""A model with its SGD state, which can be forked."""

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from accum.models.gradients import flat, shaped, weights


@dataclass
class Learner:
    """Steps as ``torch.optim.SGD`` does, but on an update that is one vector."""

    model: nn.Module
    lr: float
    momentum: float
    weight_decay: float = 0.0
    velocity: Tensor | None = None

    @torch.no_grad()
    def step(self, update: Tensor) -> None:
        parameters = weights(self.model)
        if self.weight_decay:
            update = update.add(flat(parameters), alpha=self.weight_decay)
        # Never in place: forks share the velocity until they step.
        if self.velocity is not None:
            update = update.add(self.velocity, alpha=self.momentum)
        self.velocity = update
        for parameter, part in zip(parameters, shaped(update, parameters), strict=True):
            parameter.sub_(part, alpha=self.lr)

    def fork(self) -> "Learner":
        return replace(self, model=copy.deepcopy(self.model))

    def restore(self, earlier: "Learner") -> None:
        self.model.load_state_dict(earlier.model.state_dict())
        self.velocity = earlier.velocity
