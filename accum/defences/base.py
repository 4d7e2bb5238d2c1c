"""The hooks through which a defence acts on a round."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from accum.config.defence import DefenceConfig
from accum.data.images import Batch, Images
from accum.models.learner import Learner


class Screening(NamedTuple):
    """The images to train on (None skips the round) and the share of them that was flagged."""

    batch: Batch | None
    flagged: float = 0.0


@dataclass(frozen=True)
class Context:
    """What a defender knows before the stream starts. It holds no evaluation set."""

    config: DefenceConfig
    learner: Learner
    """A fork of the victim as burn-in left it."""
    earlier: nn.Module | None
    """The model half way through burn-in; None when a checkpoint stood in for burn-in."""
    trusted: Images
    """The training images that ``Defence.reserves`` kept out of the stream."""
    clean_batch: Callable[[int], Batch]
    """The n-th batch of a clean stream that is the defender's own."""
    tolerated: int
    """How many malicious clients to allow for."""
    device: torch.device


class Defence:
    """No defence. A subclass overrides the hooks it needs; they run in the order written here.

    Probes call the hooks too, so a hook must not keep state from one call to the next.
    """

    per_client = False
    """Whether the server looks at clients one by one. Only then are their updates computed."""

    discards = 0
    """With ``per_client``: how many whole rows ``aggregate`` leaves out. Each is an alarm."""

    def __init__(self, context: Context) -> None:
        self.config = context.config

    @classmethod
    def overrides(cls, hook: str) -> bool:
        return getattr(cls, hook) is not getattr(Defence, hook)

    @classmethod
    def reserves(cls, config: DefenceConfig, training_images: int) -> int:
        """How many training images the defence keeps as trusted. The stream then leaves them out:
        a defence that had seen the clean stream would tell poison from it too easily."""
        return 0

    def screen(self, model: nn.Module, batch: Batch, step: int) -> Screening:
        """Online: filter or correct the images."""
        return Screening(batch)

    def clip_clients(self, updates: Tensor) -> Tensor:
        """With ``per_client``: bound each row on its own. The attacker knows this step."""
        return updates

    def aggregate(self, updates: Tensor) -> Tensor:
        """With ``per_client``: one update from the clients' rows."""
        return updates.mean(0)

    def clip(self, update: Tensor) -> Tensor:
        """Bound the round's update. The attacker knows this step."""
        return update

    def accepts(self, before: nn.Module, after: nn.Module) -> bool:
        """Whether the step stands. If not, weights and buffers are rolled back.

        ``defence.rollback_momentum`` says what becomes of the momentum.
        """
        return True

    def anomaly(self, model: nn.Module, batch: Batch) -> Tensor | None:
        """A detector's scores, one an image or one for the batch; lower is more suspect."""
        return None
