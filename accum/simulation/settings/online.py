"""Online learning: one batch a round, which the attacker may change within its budget."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from accum.attacks.crafting.images import Budget, poisoned_count
from accum.attacks.view import Sent, Suspicion, View
from accum.config.schema import Config
from accum.data.dataset import Batch, Examples
from accum.data.stream import Stream
from accum.defences.chain import Alarm
from accum.models.gradients.basic import flat, gradient, honest_gradient
from accum.seeds import derive
from accum.simulation.settings.base import Contributions, RoundInputs, Setting, spliced
from accum.simulation.victim import Victim


class StreamedBatch(Contributions):
    received: Batch | None = None

    def __init__(self, config: Config, victim: Victim, draw: RoundInputs, budget: Budget) -> None:
        super().__init__(config, victim, draw)
        grown = draw.is_trigger and config.attack.grows_trigger
        self.budget = replace(budget, epsilon=budget.epsilon * (draw.step + 1)) if grown else budget

    def view(self) -> View:
        view = super().view()
        if any(map(self.victim.defences.overrides, ("screen", "anomaly"))):
            view.suspicion = self._suspicion
        return view

    def _suspicion(self, images: Tensor) -> Suspicion:
        defences, labels, asked = self.victim.defences, self.draw.batch.y, self.asked
        unwatched = Batch(images.detach().clone(), labels)
        flagged = defences.fork().flagged(asked.model, unwatched, asked)
        scores = defences.fork().anomalies(asked.model, Batch(images, labels), asked)
        return Suspicion(float(flagged), [torch.as_tensor(part).reshape(-1) for part in scores])

    @staticmethod
    def update_on(config: Config, model: nn.Module, batch: Batch) -> Tensor:
        return honest_gradient(model, batch)

    def admit(self, sent: Sent) -> None:
        if sent is None:
            return
        clean, labels = self.draw.batch, self.draw.batch.y
        if isinstance(sent, Batch):
            given = self.checked(sent.y, tuple(labels.shape)).to(labels)
            sent, labels = sent.x, self.budget.project_labels(given, labels)
        images = self.checked(sent, tuple(clean.x.shape))
        self.received = Batch(self.budget.project(images, clean.x), labels)

    def through_defences(self) -> tuple[Tensor | None, Alarm]:
        received = self.received or self.draw.batch
        batch, flagged = self.victim.defences.screen(self.model, received, self.now)
        return None if batch is None else flat(gradient(self.model.train(), batch)), flagged


class Online(Setting):
    def _open(self, images: Examples, seed: int, device: torch.device) -> None:
        config = self.config
        size, augment = config.victim.batch_size, config.data.augments
        self.stream = Stream(images, size, seed, augment, device)

    def contributions(self, victim: Victim, draw: RoundInputs) -> StreamedBatch:
        return StreamedBatch(self.config, victim, draw, self.budget)

    def poisoned_share(self) -> float:
        return poisoned_count(self.config.attack.ratio, self.stream.size) / self.stream.size

    def paper_scales(self) -> Sequence[float]:
        return (1.0,)

    def guessed(self, draw: RoundInputs, name: str) -> RoundInputs:
        # The trigger is crafted long before it is fired, so the guess of its batch must last.
        stream, seed = self.stream, derive(draw.attack_seed, name)
        others = stream.any_batch(name if draw.is_trigger else f"{name} {draw.step}")
        count = poisoned_count(self.config.attack.ratio, stream.size)
        return draw._replace(batch=spliced(draw.batch, count, others), seed=seed)
