"""FLTrust (Cao et al., 2021)."""

from torch import Tensor

from accum.config.defence import DefenceConfig
from accum.defences.base import Context, Defence
from accum.defences.clipping import lengths


class FLTrust(Defence):
    per_client = stateless = True

    @classmethod
    def reserves(cls, config: DefenceConfig, training_images: int) -> int:
        return config.trusted

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.trusted = context.trusted.batch(slice(None), context.device)

    def aggregate(self, updates: Tensor) -> Tensor | None:
        own = self.round.update_on(self.trusted)
        units = (updates / lengths(updates)[:, None].to(updates.dtype)).nan_to_num(0, 0, 0)
        trust = (units @ own).clamp(min=0)  # the cosines, but for a factor that cancels
        self.discards = int((trust == 0).sum())
        return own.norm() * (trust / trust.sum()) @ units if trust.any() else None
