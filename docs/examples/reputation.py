"""Weigh each client by its record: how near its updates have been to the rounds' medians."""

from torch import Tensor

import accum


class Reputation(accum.Defence):
    per_client = True

    def __init__(self, context: accum.Context) -> None:
        super().__init__(context)
        self.memory: float = self.config.options.get("memory", 0.8)
        self.record: dict[int, float] = {}

    def aggregate(self, updates: Tensor) -> Tensor:
        if self.round.senders is None:
            raise accum.InputError("Reputation needs one row a client: put no bucketing before it.")
        distance = (updates - updates.median(dim=0).values).norm(dim=1)
        conduct = (distance.median() / distance).nan_to_num(1.0).clamp(max=1.0) ** 2
        senders = [int(sender) for sender in self.round.senders]
        for sender, now in zip(senders, conduct.tolist(), strict=True):
            past = self.record.get(sender, now)  # Trust is lost at once, and regained slowly.
            self.record[sender] = min(now, self.memory * past + (1 - self.memory) * now)
        weights = updates.new_tensor([self.record[sender] for sender in senders])
        self.discards = int((weights < 0.1).sum())
        return weights @ updates / weights.sum()
