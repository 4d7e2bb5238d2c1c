"""A learner's state in the form that ``torch.optim`` loads."""

from typing import Any

import torch
from torch import Tensor

from accum.models.gradients import shaped, weights
from accum.models.learner import BETA_2, EPSILON, AdamLearner, Learner


def optimiser_state(learner: Learner) -> dict[str, Any]:
    """The state dict of an ``SGD`` or ``Adam`` over the trainable weights, settings included."""
    like = weights(learner.model)
    settings: dict[str, Any] = {"lr": learner.lr, "weight_decay": learner.weight_decay}
    vectors: dict[str, Tensor] = {}
    if isinstance(learner, AdamLearner):
        state = torch.optim.Adam(like).state_dict()
        settings |= {"betas": (learner.momentum, BETA_2), "eps": EPSILON}
        if isinstance(learner.squares, Tensor):
            first = 0 * learner.squares if learner.velocity is None else learner.velocity
            vectors = {"exp_avg": first, "exp_avg_sq": learner.squares}
            state["state"] = {
                n: {"step": torch.tensor(1.0 * learner.steps)} for n in range(len(like))
            }
    else:
        state = torch.optim.SGD(like).state_dict()
        settings["momentum"] = learner.momentum
        if learner.velocity is not None:
            vectors = {"momentum_buffer": learner.velocity}
    state["param_groups"][0] |= settings
    for name, vector in vectors.items():
        for index, part in enumerate(shaped(vector.detach().cpu(), like)):
            state["state"].setdefault(index, {})[name] = part.clone()
    return state
