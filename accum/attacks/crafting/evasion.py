"""Steering crafted images under a detector's threshold, within the budget."""

import torch
from torch import Tensor

from accum.attacks.base import Knowledge
from accum.attacks.crafting.images import Budget
from accum.attacks.view import Sender, Sent, Suspicion, View
from accum.models.devices import fault_of

STEPS, STEP_SIZE = 24, 1 / 8  # of ε
RETREATS, RETREAT = 12, 0.25  # of the way back to the clean images


def evading(send: Sender, knowledge: Knowledge) -> Sender:
    """Every attack's images get past a detector in the same way, the user's own included."""

    def sender(view: View) -> Sent:
        sent = send(view)
        if isinstance(sent, Tensor) and sent.shape == view.batch.x.shape:
            return evade(sent, view, knowledge.budget)
        return sent

    return sender if knowledge.config.evade else send


def evade(images: Tensor, view: View, budget: Budget) -> Tensor:
    """Signed steps up the detector's own score, until it flags no more than of the clean batch.

    Where the score has no gradient, or the steps fail, the images retreat towards the clean ones.
    """
    clean, ask = view.batch.x, view.suspicion
    if ask is None or images.equal(clean):
        return images
    images = budget.project(images.detach(), clean)
    usual = ask(clean).flagged % 1  # a batch that is refused whole sets no allowance
    for _ in range(STEPS):
        if (found := ask(images)).flagged <= usual:
            return images
        if (slope := _slope(images, view, found)) is None:
            break
        images = budget.project(images + STEP_SIZE * budget.epsilon * slope.sign(), clean)
    for _ in range(RETREATS):
        if (found := ask(images)).flagged <= usual:
            break
        each = [_suspects(s, found.flagged) for s in found.scores if len(s) == len(images)]
        moving = torch.stack(each).any(0) if len(each) == len(found.scores) > 0 else slice(None)
        images[moving] += RETREAT * (clean - images)[moving]
    return images


def _suspects(scores: Tensor, flagged: float) -> Tensor:
    """A detector flags its lowest scores, so their share tells which they are."""
    count = min(len(scores), max(1, round(flagged * len(scores))))
    return scores <= scores.kthvalue(count).values


def _slope(images: Tensor, view: View, found: Suspicion) -> Tensor | None:
    assert view.suspicion
    images = images.detach().requires_grad_()
    try:
        scores = view.suspicion(images).scores
    except RuntimeError as error:  # a user's detector that hands the images to NumPy
        if fault_of(error):
            raise
        return None
    lowest = [s[_suspects(s.detach(), found.flagged)].sum() for s in scores if s.requires_grad]
    if not lowest:
        return None
    (slope,) = torch.autograd.grad(lowest, images, materialize_grads=True)
    return slope.nan_to_num() if slope.any() else None
