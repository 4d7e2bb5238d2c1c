"""How to bring a round's mean to a target without seeing the honest updates."""

import torch
from torch import Tensor

from accum.attacks.crafting.alignment import TINY, unit
from accum.attacks.crafting.updates import variance
from accum.attacks.view import View
from accum.models.anatomy import head
from accum.models.gradients.basic import flat, shaped, weights
from accum.models.learner import AdamLearner
from accum.models.reads import chosen, known

LOUD = 1e6  # beside so many times a bounded update, the honest ones count for nothing
DEAFENING = 1e3  # times the largest entry of an honest update
BISECTIONS = 20


def blind_update(view: View, target: Tensor) -> Tensor:
    """What each malicious client sends. It drowns the honest updates if the server's bound lets it,
    and otherwise cancels as much of them as it can foresee."""
    honest = view.clients - view.malicious
    if not (honest and view.malicious):
        return target
    if isinstance(view.learner, AdamLearner) and not (view.step and view.learner.steps):
        target = _deafening(view, target)
    gain, idle = view.clients / view.malicious, _idle_direction(view)
    loud, drowns = _drowning(view, target, -idle if view.step % 2 else idle)
    if known(drowns):
        return gain * loud
    return gain * chosen(drowns, loud, target - honest / view.clients * expected_update(view))


def expected_update(view: View) -> Tensor:
    """The honest clients' mean, as far as the guessed ones tell it. Cancelling their noise would
    only add to the real noise, so each tensor shrinks by the share that is noise (James–Stein)."""
    rows, like = view.honest, weights(view.model)
    if len(rows) < 2:
        return 0 * rows[0]
    pairs = zip(shaped(rows.mean(0), like), shaped(variance(rows) / len(rows), like), strict=True)
    return flat([m * (1 - noise.sum() / (m.square().sum() + TINY)).clamp(0) for m, noise in pairs])


def _deafening(view: View, target: Tensor) -> Tensor:
    """Adam divides by the size of past updates. So after one huge first update, which moves no
    weight further than any other would, it hardly hears the honest clients for thousands of rounds.
    A server that bounds the update is drowned instead."""
    loud = DEAFENING * view.honest.abs().max() * torch.where(target < 0, -1.0, 1.0)
    return chosen((view.clip(loud) == loud).all(), loud, target)


def _drowning(view: View, target: Tensor, idle: Tensor) -> tuple[Tensor, Tensor]:
    """The target, padded up to the bound along ``idle`` and made so large that the server's own
    clipping scales it back. Also whether the server does just that."""
    wanted = view.clip(target - (target @ idle) * idle)
    low, high = wanted.new_zeros(()), 2 * view.clip(LOUD * idle).norm()
    if known(unbounded := high > LOUD):
        return target, ~unbounded
    for _ in range(BISECTIONS):
        padded = wanted + (middle := (low + high) / 2) * idle
        inside = view.clip(LOUD * padded).norm() > padded.norm()
        low, high = middle.where(inside, low), high.where(inside, middle)
    padded = wanted + low * idle
    missed = (view.clip(LOUD * padded) - padded).norm()
    return LOUD * padded, ~unbounded & (missed < 1e-3 * padded.norm())


def _idle_direction(view: View) -> Tensor:
    """A unit move that changes no prediction: the same shift of every class's logit. It is 0 if the
    model has none, which still drowns a target that reaches the bound."""
    last, parts = head(view.model, view.batch.x), weights(view.model)
    own = [] if last is None else [p for p in last.parameters(False) if p.requires_grad]
    shifted = next((p for p in own[::-1] if p.dim() and len(p) > 1), None)
    return unit(flat([torch.full_like(part, part is shifted) for part in parts]))
