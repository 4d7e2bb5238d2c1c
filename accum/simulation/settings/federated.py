"""Federated learning: who takes part in a round, and on which examples."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from accum.config.chains import withstood
from accum.data.clients import ClientStream
from accum.data.images import Batch, Images
from accum.models import client_updates
from accum.seeds import derive
from accum.simulation.settings.base import Draw, Setting
from accum.simulation.settings.updates import Updates
from accum.simulation.victim import Victim

RAREST_WORTH_WAITING = 0.01
FEWEST = 4  # examples a client; with fewer, its own sums in BatchNorm are too rough


class Federated(Setting):
    stream: ClientStream

    def _open(self, images: Images, seed: int, device: torch.device) -> None:
        config = self.config
        shares = config.data.stream != 0
        self.stream = ClientStream(
            images, config.federation, seed, config.data.augments, device, shares
        )
        most = withstood(config.defence, config.federation.sampled, config.tolerated)
        self.withstood = math.inf if most is None else most
        self.fires_any_time = not self._worth_waiting()
        self._by_layer: bool | None = None

    def contributions(self, victim: Victim, draw: Draw) -> Updates:
        return Updates(self.config, victim, draw, self._split, self.withstood)

    def _split(self, model: nn.Module, batch: Batch, clients: int) -> Tensor:
        if self._by_layer is None:
            federation = self.config.federation
            wanted = federation.batch_norm == "synchronised" and federation.per_client >= FEWEST
            self._by_layer = wanted and client_updates.splits_by_layer(model, batch)
        split = client_updates.synchronised if self._by_layer else client_updates.coupled
        return split(model, batch, clients)

    def poisoned_share(self) -> float:
        return self.config.federation.malicious / self.config.federation.sampled

    def paper_scales(self) -> Sequence[float]:
        return self.config.attack.direct_scales

    def round(self, step: int) -> Draw:
        seed = derive(self.config.seed, "round", step)
        return self._cast(step, seed, seed + 1, step, self.stream.cohort(step))

    def trigger_round(self, step: int, inspected: bool, rehearsal: bool = False) -> Draw:
        draw, config, stream = (
            super().trigger_round(step, inspected, rehearsal),
            self.config,
            self.stream,
        )
        cancels = config.attack.offset and config.federation.pools_gradients and not inspected
        opportune = inspected and config.attack.opportune
        name: int | str
        if opportune:
            name = step
        elif cancels or config.federation.trigger_round == "shared":
            name = -1
        elif rehearsal and not config.attack.foresight:
            name = f"rehearsal {step}"
        else:
            name = f"trigger {step}"
        awaited = opportune or (not self.fires_any_time and self.may_fire(step))
        malicious = stream.malicious(step) if awaited else None
        cast = self._cast(step, draw.seed, draw.attack_seed, name, stream.cohort(name, malicious))
        return cast._replace(is_trigger=True)

    def _cast(
        self, step: int, seed: int | None, attack_seed: int, name: int | str, cohort: np.ndarray
    ) -> Draw:
        first, *later = self.stream.batches(name, cohort)
        malicious = int((cohort < self.stream.corrupted).sum())
        return Draw(step, first, seed, attack_seed, cohort.tolist(), malicious, later)

    def may_fire(self, step: int) -> bool:
        return self.fires_any_time or self.stream.malicious(step) > self.withstood

    def _worth_waiting(self) -> bool:
        federation = self.config.federation
        if not (self.config.attack.outnumber and federation.attendance == "random"):
            return False
        everyone, own, seats = len(self.stream.shards), self.stream.corrupted, federation.sampled
        ways = sum(
            math.comb(own, count) * math.comb(everyone - own, seats - count)
            for count in range(seats + 1)
            if count > self.withstood
        )
        return ways / math.comb(everyone, seats) >= RAREST_WORTH_WAITING
