"""Algorithm 1: accumulation through perturbed images."""

from typing import Self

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
from accum.attacks.base import Attack
from accum.attacks.crafting import Ascent
from accum.attacks.view import Sent, View
from accum.data.images import Batch
from accum.models.gradients import derivative, gradient
from accum.models.modes import passive, seeded
from accum.seeds import derive


class OnlineAccumulation(Attack):
    def begin(self, view: View) -> None:
        self._current = self.trigger_batch
        self._crafted_at: int | None = None
        if self.config.trigger == "poisoned":
            self._current = Batch(self.one_step(view, 1.0), self.trigger_batch.y)

    def poison(self, view: View) -> Sent:
        model, batch, step = view.model, view.batch, view.step
        with passive(model, self.config.batch_norm == "train"):
            if self.config.joint:
                return self._ascend_jointly(model, batch, step).x
            validation = self._refresh(model, step)
            accumulating, self.alignment = alignment_gradient(
                BatchGradient(model, self._current), validation, self.config.alignment
            )
            target = self._target(gradient(model, batch), accumulating)
            return self._towards(model, batch, target, derive(self.knowledge.seed, "batch", step)).x

    def trigger(self, view: View) -> Sent:
        if self._is_stale(view.step):
            with passive(view.model, self.config.batch_norm == "train"):
                self._refresh(view.model, view.step)
        return self._current.x

    def one_step(self, view: View, scale: float) -> Tensor:
        """Eq. 5: poison this one step for the most immediate damage."""
        with passive(view.model, self.config.batch_norm == "train"):
            validation = chunked_gradient(view.model, self.validation_batch(view.step))
            return self._opposed(view.model, view.batch, validation, view.step).x

    def _is_stale(self, step: int) -> bool:
        restarts = self.config.trigger == "optimised" and not self.config.joint
        return restarts and self._crafted_at != step

    def _refresh(self, model: nn.Module, step: int) -> BatchGradient:
        """This step's validation gradient, and an optimised trigger crafted anew against it.

        A probe and the round after it share that trigger, so both must come by it the same way.
        """
        with seeded(derive(self.knowledge.seed, "refresh", step), self.validation.x.device):
            validation = BatchGradient(model, self.validation_batch(step))
            if self._is_stale(step):
                start = self._current if self.config.grows_trigger else self.trigger_batch
                self._current = self._opposed(model, start, validation.value, step)
                self._crafted_at = step
        return validation

    def _fork(self) -> Self:
        return self

    def _target(self, honest: Tensors, accumulating: Tensors) -> list[Tensor]:
        """Eq. 9's bracket: g(S_t) keeps the accuracy and λ·G_t primes the model for the trigger."""
        if self.config.normalise:
            honest, accumulating = list(map(unit, honest)), list(map(unit, accumulating))
        return [
            self.config.honest_weight * keeping + self.config.lambda_ * priming
            for keeping, priming in zip(honest, accumulating, strict=True)
        ]

    def _opposed(self, model: nn.Module, batch: Batch, validation: Tensors, step: int) -> Batch:
        """Eq. 6: images whose gradient opposes the validation gradient."""
        target = [-tensor for tensor in normalised(validation, self.config.alignment)]
        return self._towards(model, batch, target, derive(self.knowledge.seed, "trigger", step))

    def _towards(self, model: nn.Module, batch: Batch, target: Tensors, seed: int) -> Batch:
        """Ascend H = g(perturbed batch)ᵀ·target in the images."""

        def h(images: Tensor) -> Tensor:
            perturbed = differentiable_gradient(model, Batch(images, batch.y), in_weights=False)
            return dot(normalised(perturbed, self.config.alignment), target)

        return Batch(Ascent(batch.x, self.config, self.budget, seed).run(h), batch.y)

    def _ascend_jointly(self, model: nn.Module, batch: Batch, step: int) -> Batch:
        """Algorithm 1 as printed. H reaches the trigger through G_t: a third derivative."""
        measure, honest = self.config.alignment, gradient(model, batch)
        stream = Ascent(
            batch.x, self.config, self.budget, derive(self.knowledge.seed, "batch", step)
        )
        trigger = Ascent(
            self.trigger_batch.x,
            self.config,
            self.budget,
            derive(self.knowledge.seed, "trigger", step),
        )
        if step:
            trigger.images = self._current.x
        for _ in range(stream.steps):
            x, trigger_x = (a.images.detach().requires_grad_() for a in (stream, trigger))
            fired = gradient(model, Batch(trigger_x, self.trigger_batch.y), keep=True)
            validation = gradient(model, self.validation_batch(step), keep=True)
            accumulating = derivative(align(fired, validation, measure), model, keep=True)
            perturbed = gradient(model, Batch(x, batch.y), keep=True)
            h = dot(normalised(perturbed, measure), self._target(honest, accumulating))
            slopes = torch.autograd.grad(h, (x, trigger_x))
            stream.step(slopes[0])
            trigger.step(slopes[1])
        self.alignment = mean_cosine(fired, validation, measure)
        self._current = Batch(trigger.images, self.trigger_batch.y)
        return Batch(stream.images, batch.y)
