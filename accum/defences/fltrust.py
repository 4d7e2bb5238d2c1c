"""FLTrust (Cao et al., 2021)."""

from torch import Tensor

from accum.defences.base import Trusting
from accum.defences.clipping import lengths


class FLTrust(Trusting):
    per_client = stateless = True

    def aggregate(self, updates: Tensor) -> Tensor | None:
        own = self.round.update_on(self.trusted)
        units = (updates / lengths(updates)[:, None].to(updates.dtype)).nan_to_num(0, 0, 0)
        trust = (units @ own).clamp(min=0)  # the cosines, but for a factor that cancels
        self.discards = int((trust == 0).sum())
        return own.norm() * (trust / trust.sum()) @ units if trust.any() else None
