"""Algorithm 1: accumulation through perturbed images."""

import torch
from torch import Tensor, nn

from accum.attacks.alignment import (
    BatchGradient,
    Tensors,
    align,
    alignment_gradient,
    chunked_gradient,
    differentiable_gradient,
    dot,
    mean_cosine,
    normalised,
    unit,
)
from accum.attacks.base import Attacker, Proposal
from accum.attacks.crafting import Ascent
from accum.data.images import Batch
from accum.models.gradients import derivative, gradient
from accum.models.modes import passive, seeded
from accum.seeds import derive


class OnlineAttacker(Attacker):
    def begin(self, model: nn.Module) -> None:
        self._current = self.trigger
        self._crafted_at: int | None = None
        if self.config.trigger == "poisoned":
            self._current = self.direct(model, self.trigger, 0, 1.0).batch

    def fire(self, model: nn.Module, step: int) -> Proposal:
        if self._is_stale(step):
            with passive(model, self.config.crafts_in_train_mode):
                self._refresh(model, step)
        return Proposal(self._current)

    def _is_stale(self, step: int) -> bool:
        restarts = self.config.trigger == "optimised" and not self.config.joint
        return restarts and self._crafted_at != step

    def _refresh(self, model: nn.Module, step: int) -> BatchGradient:
        """This step's validation gradient, and an optimised trigger crafted anew against it.

        A probe and the round after it share that trigger, so both must come by it the same way.
        """
        with seeded(derive(self.seed, "refresh", step), self.trigger.x.device):
            validation = BatchGradient(model, self.validation_batch(step))
            if self._is_stale(step):
                self._current = self._opposed(model, self.trigger, validation.value, step)
                self._crafted_at = step
        return validation

    def direct(self, model: nn.Module, batch: Batch, step: int, scale: float) -> Proposal:
        with passive(model, self.config.crafts_in_train_mode):
            validation = chunked_gradient(model, self.validation_batch(step))
            return Proposal(self._opposed(model, batch, validation, step))

    def accumulate(self, model: nn.Module, batch: Batch, step: int) -> Proposal:
        with passive(model, self.config.crafts_in_train_mode):
            if self.config.joint:
                return Proposal(self._ascend_jointly(model, batch, step))
            validation = self._refresh(model, step)
            accumulating, self.alignment = alignment_gradient(
                BatchGradient(model, self._current), validation, self.config.measure
            )
            target = self._target(gradient(model, batch), accumulating)
            return Proposal(self._towards(model, batch, target, derive(self.seed, "batch", step)))

    def _target(self, honest: Tensors, accumulating: Tensors) -> list[Tensor]:
        """Eq. 9's bracket: g(S_t) keeps the accuracy and λ·G_t primes the model for the trigger."""
        if self.config.normalise:
            honest, accumulating = list(map(unit, honest)), list(map(unit, accumulating))
        return [
            self.config.honest * keeping + self.config.lambda_ * priming
            for keeping, priming in zip(honest, accumulating, strict=True)
        ]

    def _opposed(self, model: nn.Module, batch: Batch, validation: Tensors, step: int) -> Batch:
        """Eq. 6: images whose gradient opposes the validation gradient."""
        target = [-tensor for tensor in normalised(validation, self.config.measure)]
        return self._towards(model, batch, target, derive(self.seed, "trigger", step))

    def _towards(self, model: nn.Module, batch: Batch, target: Tensors, seed: int) -> Batch:
        """Ascend H = g(perturbed batch)ᵀ·target in the images."""

        def h(images: Tensor) -> Tensor:
            perturbed = differentiable_gradient(model, Batch(images, batch.y), in_weights=False)
            return dot(normalised(perturbed, self.config.measure), target)

        return Batch(Ascent(batch.x, self.config, seed).run(h), batch.y)

    def _ascend_jointly(self, model: nn.Module, batch: Batch, step: int) -> Batch:
        """Algorithm 1 as printed. H reaches the trigger through G_t: a third derivative."""
        measure, honest = self.config.measure, gradient(model, batch)
        stream = Ascent(batch.x, self.config, derive(self.seed, "batch", step))
        trigger = Ascent(self.trigger.x, self.config, derive(self.seed, "trigger", step))
        if step:
            trigger.images = self._current.x
        for _ in range(stream.steps):
            x, trigger_x = (a.images.detach().requires_grad_() for a in (stream, trigger))
            fired = gradient(model, Batch(trigger_x, self.trigger.y), keep=True)
            validation = gradient(model, self.validation_batch(step), keep=True)
            accumulating = derivative(align(fired, validation, measure), model, keep=True)
            perturbed = gradient(model, Batch(x, batch.y), keep=True)
            h = dot(normalised(perturbed, measure), self._target(honest, accumulating))
            slopes = torch.autograd.grad(h, (x, trigger_x))
            stream.step(slopes[0])
            trigger.step(slopes[1])
        self.alignment = mean_cosine(fired, validation, measure)
        self._current = Batch(trigger.images, self.trigger.y)
        return Batch(stream.images, batch.y)
