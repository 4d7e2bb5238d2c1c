"""How to bring a round's mean to a target without seeing the honest updates."""

import torch
from torch import Tensor

from accum.attacks.crafting.updates import variance
from accum.attacks.crafting.vectors import TINY, mask_of, unit
from accum.attacks.view import View
from accum.models.anatomy import head
from accum.models.gradients.basic import flat, shaped, weights
from accum.models.learner import AdamLearner
from accum.models.reads import chosen, known

HUGE = 1e6  # beside so many times a bounded update, the honest ones count for nothing


def blind_update(view: View, target: Tensor) -> Tensor:
    """What each malicious client sends. It outweighs the honest updates if the server's bound lets
    it, and otherwise cancels as much of them as it can foresee."""
    honest = view.clients - view.malicious
    if not (honest and view.malicious):
        return target
    if isinstance(view.learner, AdamLearner) and not (view.step and view.learner.steps):
        target = _inflating_adam(view, target)
    gain, padding = view.clients / view.malicious, _harmless_direction(view)
    huge, outweighs = _outweighing(view, target, -padding if view.step % 2 else padding)
    if known(outweighs):
        return gain * huge
    return gain * chosen(outweighs, huge, target - honest / view.clients * expected_update(view))


def expected_update(view: View) -> Tensor:
    """The honest clients' mean, as far as the guessed ones tell it. Cancelling their noise would
    only add to the real noise, so each tensor shrinks by the share that is noise (James–Stein)."""
    rows, like = view.honest, weights(view.model)
    if len(rows) < 2:
        return 0 * rows[0]
    pairs = zip(shaped(rows.mean(0), like), shaped(variance(rows) / len(rows), like), strict=True)
    return flat([m * (1 - noise.sum() / (m.square().sum() + TINY)).clamp(0) for m, noise in pairs])


def _inflating_adam(view: View, target: Tensor, factor: float = 1e3) -> Tensor:
    """Adam divides by the size of past updates. So after one huge first update, which moves no
    weight further than any other would, the honest clients hardly count for thousands of rounds.
    If the server bounds the update, the target is left as it is."""
    huge = factor * view.honest.abs().max() * torch.where(target < 0, -1.0, 1.0)
    return chosen((view.clip(huge) == huge).all(), huge, target)


def _outweighing(
    view: View, target: Tensor, padding: Tensor, bisections: int = 20
) -> tuple[Tensor, Tensor]:
    """The target, padded up to the bound and made so large that the server's own clipping
    scales it back. It also returns whether the server does just that."""
    wanted = view.clip(target - (target @ padding) * padding)
    low, high = wanted.new_zeros(()), 2 * view.clip(HUGE * padding).norm()
    if known(unbounded := high > HUGE):
        return target, ~unbounded
    for _ in range(bisections):
        padded = wanted + (middle := (low + high) / 2) * padding
        inside = view.clip(HUGE * padded).norm() > padded.norm()
        low, high = middle.where(inside, low), high.where(inside, middle)
    padded = wanted + low * padding
    missed = (view.clip(HUGE * padded) - padded).norm()
    return HUGE * padded, ~unbounded & (missed < 1e-3 * padded.norm())


def _harmless_direction(view: View) -> Tensor:
    """A unit move that changes no prediction: the same shift of every class's logit. It is 0 if the
    model has none, and then only a target that reaches the bound can outweigh the others."""
    last = head(view.model, view.batch.x)
    own = [] if last is None else [p for p in last.parameters(False) if p.requires_grad]
    shifted = next((p for p in own[::-1] if p.dim() and len(p) > 1), None)
    return unit(mask_of(view.model, set() if shifted is None else {shifted}))
