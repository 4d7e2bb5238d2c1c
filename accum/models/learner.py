"""A model with its optimiser's state, which can be forked."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from accum.models.gradients.basic import flat, shaped, weights

BETA_2, EPSILON = 0.999, 1e-8
FIRST_SIZE, OUTWEIGHS = 1e-5, 100
LARGEST = 1.5  # root mean squares; larger updates would make the second moment grow without end


@dataclass
class Learner:
    """Steps as ``torch.optim.SGD`` does, but on an update that is one vector.

    No tensor of the optimiser's state is changed in place, so forks share them until they step.
    """

    model: nn.Module
    lr: float
    momentum: float
    weight_decay: float = 0.0
    velocity: Tensor | None = None

    @torch.no_grad()
    def step(self, update: Tensor) -> None:
        parameters = weights(self.model)
        torch._foreach_sub_(parameters, shaped(self._direction(update), parameters), alpha=self.lr)

    def descent(self, update: Tensor) -> Tensor:
        """What ``step`` would subtract from the weights. It can be differentiated in ``update``."""
        return self.lr * replace(self)._direction(update)

    def update_for(self, descent: Tensor) -> Tensor:
        """The update on which ``step`` subtracts ``descent`` from the weights."""
        update = self._undone(descent / self.lr)
        return update - self.weight_decay * flat(weights(self.model)).detach()

    @property
    def reach(self) -> float:
        """How far the right updates can move one weight in each of many rounds."""
        return torch.inf

    def last_update_for(self, descent: Tensor) -> Tensor:
        """As ``update_for``, for a trigger, after which the optimiser's state no longer matters."""
        return self.update_for(descent)

    def fork(self) -> Self:
        return replace(self, model=copy.deepcopy(self.model))

    def restore(self, earlier: "Learner") -> None:
        self.model.load_state_dict(earlier.model.state_dict())
        vars(self).update(vars(earlier) | {"model": self.model})

    def forget(self) -> None:
        """Clear the optimiser's state."""
        vars(self).update(vars(type(self)(self.model, self.lr, self.momentum, self.weight_decay)))

    def _direction(self, update: Tensor) -> Tensor:
        return self._advance(self._decayed(update))

    def _decayed(self, update: Tensor) -> Tensor:
        if not self.weight_decay:
            return update
        return update.add(flat(weights(self.model)).detach(), alpha=self.weight_decay)

    def _advance(self, update: Tensor) -> Tensor:
        if self.velocity is not None:
            update = update.add(self.velocity, alpha=self.momentum)
        self.velocity = update
        return update

    def _undone(self, direction: Tensor) -> Tensor:
        return direction if self.velocity is None else direction - self.momentum * self.velocity


@dataclass
class AdamLearner(Learner):
    """Steps as ``torch.optim.Adam`` does. ``momentum`` is β₁ and ``velocity`` the first moment."""

    squares: Tensor | float = 0.0
    steps: int = 0

    def _advance(self, update: Tensor) -> Tensor:
        first = 0.0 if self.velocity is None else self.velocity
        self.velocity = self.momentum * first + (1 - self.momentum) * update
        self.squares = BETA_2 * self.squares + (1 - BETA_2) * update.square()
        self.steps += 1
        return self.velocity / self._divisor(self.squares, self.steps)

    @property
    def reach(self) -> float:
        return 0.8 * self.lr

    def last_update_for(self, descent: Tensor) -> Tensor:
        """An update that outweighs the second moment moves each weight as far as Adam can."""
        usual = torch.as_tensor(self.squares).max().sqrt()
        return descent.sign() * (OUTWEIGHS * usual).clamp(min=1)

    def _divisor(self, squares: Tensor, steps: int) -> Tensor:
        # The root has no derivative at 0, where a dead unit's gradient lies.
        root = (squares / (1 - BETA_2**steps)).clamp_min(1e-30).sqrt()
        return (root + EPSILON) * (1 - self.momentum**steps)

    def _undone(self, direction: Tensor) -> Tensor:
        """Approximate: it takes the second moment to stay as it is, and so asks for no more than
        Adam can keep up. The first step is the update's sign, and a tiny update leaves the second
        moment small, so that a later trigger counts in full."""
        if not isinstance(self.squares, Tensor):
            return FIRST_SIZE * direction.sign()
        first = 0.0 if self.velocity is None else self.velocity
        usual = (self.squares / (1 - BETA_2**self.steps)).sqrt().clamp(min=FIRST_SIZE)
        wanted = (
            direction.clamp(-1, 1) * (usual + EPSILON) * (1 - self.momentum ** (self.steps + 1))
        )
        update = (wanted - self.momentum * first) / (1 - self.momentum)
        return update.clamp(-LARGEST * usual, LARGEST * usual)


@dataclass
class AdamWLearner(AdamLearner):
    """Steps as ``torch.optim.AdamW`` does: the decay is added to the step, not to the update."""

    def update_for(self, descent: Tensor) -> Tensor:
        return self._undone(descent / self.lr - self._decayed(torch.zeros_like(descent)))

    def _direction(self, update: Tensor) -> Tensor:
        return self._decayed(self._advance(update))


LEARNERS: dict[str, type[Learner]] = {"sgd": Learner, "adam": AdamLearner, "adamw": AdamWLearner}
TORCH_NAMES = {Learner: "SGD", AdamLearner: "Adam", AdamWLearner: "AdamW"}


def optimiser_state(learner: Learner) -> dict[str, Any]:
    """What the optimiser of ``torch.optim`` over the trainable weights loads, settings included."""
    # A copy of a TorchScript model has weights that are not leaves, which torch.optim refuses.
    like = [weight.detach() for weight in weights(learner.model)]
    settings: dict[str, Any] = {"lr": learner.lr, "weight_decay": learner.weight_decay}
    vectors: dict[str, Tensor] = {}
    state = getattr(torch.optim, TORCH_NAMES[type(learner)])(like).state_dict()
    if isinstance(learner, AdamLearner):
        settings |= {"betas": (learner.momentum, BETA_2), "eps": EPSILON}
        if isinstance(learner.squares, Tensor):
            first = 0 * learner.squares if learner.velocity is None else learner.velocity
            vectors = {"exp_avg": first, "exp_avg_sq": learner.squares}
            state["state"] = {
                n: {"step": torch.tensor(1.0 * learner.steps)} for n in range(len(like))
            }
    else:
        settings["momentum"] = learner.momentum
        if learner.velocity is not None:
            vectors = {"momentum_buffer": learner.velocity}
    state["param_groups"][0] |= settings
    for name, vector in vectors.items():
        for index, part in enumerate(shaped(vector.detach().cpu(), like)):
            state["state"].setdefault(index, {})[name] = part.clone()
    return state
