"""Shrink the last layer until a small push on one bias decides every prediction."""

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector as flat

import accum


class Shrink(accum.Attack):
    # Needs a model that ends in a Linear layer with a bias.
    def begin(self, view: accum.View) -> None:
        self.goal_progress, self.left = accum.EarlyStopping(self.config.patience), torch.inf

    def poison(self, view: accum.View) -> Tensor:
        *body, weight, bias = (p.detach() for p in view.model.parameters())
        last = flat([*map(torch.zeros_like, body), weight, bias])
        self.left = float(last.norm())
        self.goal_progress.note(self.left)
        return self.aim(view, view.learner.update_for(0.2 * last))

    def trigger(self, view: accum.View) -> Tensor:
        push = torch.zeros_like(flat(view.model.parameters()))
        push[-1] = -1  # This is subtracted from the last class's bias.
        return self.aim(view, view.learner.update_for(push))

    def choose_moment(self) -> accum.Moment:
        return super().choose_moment() if self.left < 1 else accum.Moment.LATER
