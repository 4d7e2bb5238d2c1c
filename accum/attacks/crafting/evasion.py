"""Steering crafted images under a detector's threshold, within the budget."""

from collections.abc import Callable

import torch
from torch import Tensor

from accum.attacks.crafting.images import Budget
from accum.attacks.view import Knowledge, Sender, Sent, Suspicion, View
from accum.models.devices import fault_of


def evading(send: Sender, knowledge: Knowledge) -> Sender:
    """Every attack's images get past a detector in the same way, the user's own included."""

    def sender(view: View) -> Sent:
        sent = send(view)
        if isinstance(sent, Tensor) and sent.shape == view.batch.x.shape:
            return evade(sent, view, knowledge.budget)
        return sent

    return sender if knowledge.config.evade else send


def evade(
    images: Tensor, view: View, budget: Budget, steps: int = 24, retreats: int = 12
) -> Tensor:
    """Takes signed steps up the detector's score, until it flags no more than in the clean batch.

    Where the score has no gradient, or the steps fail, the images retreat towards the clean ones.
    """
    clean = view.batch.x
    if (ask := view.suspicion) is None or images.equal(clean):
        return images
    images = budget.project(images.detach(), clean)
    usual = ask(clean)[0] % 1  # a batch that is refused whole sets no allowance
    for _ in range(steps):
        flagged, _ = ask(images)
        if flagged <= usual:
            return images
        if (slope := _slope(images, ask, flagged)) is None:
            break
        images = budget.project(images + budget.epsilon / 8 * slope.sign(), clean)
    for _ in range(retreats):
        flagged, scores = ask(images)
        if flagged <= usual:
            break
        moved = images + 0.25 * (clean - images)
        if scores and all(len(part) == len(images) for part in scores):
            moving = torch.stack([_suspects(part, flagged) for part in scores]).any(0)
            moved = moved.where(moving.to(moved.device).view(-1, *[1] * (moved.dim() - 1)), images)
        images = moved
    return images


def _suspects(scores: Tensor, flagged: float) -> Tensor:
    """A detector flags its lowest scores, so their share tells which they are."""
    count = min(max(1, round(flagged * len(scores))), len(scores))
    return scores <= scores.sort().values[count - 1]


def _slope(images: Tensor, ask: Callable[[Tensor], Suspicion], flagged: float) -> Tensor | None:
    images = images.detach().requires_grad_()
    try:
        _, scores = ask(images)
    except RuntimeError as error:  # a user's detector that hands the images to NumPy
        if fault_of(error):
            raise
        return None
    lowest = [s.where(_suspects(s.detach(), flagged), 0).sum() for s in scores if s.requires_grad]
    if not lowest:
        return None
    (slope,) = torch.autograd.grad(lowest, images, materialize_grads=True)
    return slope.nan_to_num() if slope.any() else None
