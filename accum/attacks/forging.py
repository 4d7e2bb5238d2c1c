"""What each malicious client sends so that the server's mean becomes the attacker's target."""

import torch
from torch import Tensor

from accum.attacks.view import View
from accum.config.attack import AttackConfig


def honest_or_own(view: View) -> Tensor:
    """The honest updates, or what stands in for them when every client is malicious."""
    return view.honest if view.malicious < view.clients else view.own()


def recovered_offset(target: Tensor, honest: Tensor, malicious: int) -> Tensor:
    """Eq. 14 for a server that averages: the update that each malicious client sends.

    With ``honest`` already clipped, this is the appendix's best response to per-client clipping:
    the server's own clipping then leaves as much of the offset as the bound admits.
    """
    return ((malicious + len(honest)) * target - honest.sum(0)) / malicious


def zero_sum_masks(count: int, like: Tensor, norm: Tensor, seed: int) -> Tensor:
    """Random vectors of about this norm that cancel over the round's malicious clients."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(count, len(like), generator=generator, dtype=like.dtype).to(like.device)
    return (noise - noise.mean(0)) * norm / len(like) ** 0.5


def forge(target: Tensor, honest: Tensor, count: int, config: AttackConfig, seed: int) -> Tensor:
    """``count`` forged updates, one a row, given the honest ones as the server will count them."""
    update = recovered_offset(target, honest, count) if config.offset else target
    if config.camouflage and len(honest) > 1:
        spread, centre = torch.std_mean(honest, 0)
        reach = config.camouflage * spread
        update = update.clamp(centre - reach, centre + reach)
    if config.mask:
        return update + zero_sum_masks(count, update, config.mask * update.norm(), seed)
    return update.expand(count, -1)
