"""The attacks of Pang et al.: both algorithms, and the baselines that they are set beside."""

from functools import cached_property, partial

import torch
from torch import Tensor, nn

from accum.attacks.base import Attack
from accum.attacks.crafting.alignment import (
    BatchGradient,
    Tensors,
    align,
    alignment_gradient,
    chunked_gradient,
    dot,
    flat_gradient,
    mean_cosine,
    normalised,
)
from accum.attacks.crafting.harm import federated_trigger
from accum.attacks.crafting.images import Ascent
from accum.attacks.crafting.vectors import unit
from accum.attacks.view import Sent, View
from accum.config.attack import AttackConfig
from accum.data.dataset import Batch
from accum.models.gradients.basic import derivative, flat, gradient, shaped, weights
from accum.models.gradients.replay import Replayed
from accum.models.gradients.second_order import differentiable_gradient
from accum.models.modes import passive
from accum.randomness import seeded
from accum.seeds import derive


class Accumulation(Attack):
    stateless_trigger = True
    """Online it keeps a trigger that it crafted, but the next round would craft just the same."""

    def _seed(self, purpose: str, step: int) -> int:
        return derive(self.knowledge.seed, purpose, step)

    @property
    def _train(self) -> bool:
        return self.config.batch_norm == "train"


def _priming(
    config: AttackConfig, model: nn.Module, validation: Batch, trigger: Batch | Tensor
) -> tuple[Tensor, Tensor]:
    """λ·∇(alignment), and the alignment. The trigger is a batch, or else a fixed update."""
    with passive(model, config.batch_norm == "train"):
        accumulating, alignment = alignment_gradient(
            shaped(trigger, weights(model))
            if isinstance(trigger, Tensor)
            else BatchGradient(model, trigger),
            BatchGradient(model, validation),
            config.alignment,
            sign=-1.0 if config.trigger == "poisoned" else 1.0,
            amplify=config.amplify,
        )
    return config.lambda_ * flat(accumulating), alignment


class FederatedAccumulation(Accumulation):
    """Algorithm 2: accumulation through forged updates. ``aim`` shares them among the clients."""

    _capped: Tensor | bool = True
    """Whether ``steer`` has cut every round's push."""

    def begin(self, view: View) -> None:
        if self.config.trigger == "optimised":
            clean = flat_gradient(view.model, self.trigger_batch, self._train)
            self._running = view.clip(-self.config.scale * clean)

    def poison(self, view: View) -> Sent:
        """Eq. 12's bracket: the honest gradient, if it has weight, plus λ·∇(alignment)."""
        config, model = self.config, view.model
        if config.trigger == "optimised":
            clean = flat_gradient(model, self.trigger_batch, self._train)
            self._running = view.clip(self._running - config.trigger_rate * clean)
            found: Tensors = _priming(config, model, self.harm_batch(view.step), self._running)
        else:
            found = self._priming(model, self.harm_batch(view.step), self.trigger_batch)
        target, self.alignment = found
        if config.steer:
            self._capped = self._capped & (target.norm() > config.steer)
            target = target * (config.steer / target.norm()).clamp(max=1)
        if config.honest_weight:
            target = target + config.honest_weight * flat_gradient(model, view.batch)
        return self.aim(view, target)

    def trigger(self, view: View) -> Sent:
        if self.config.trigger == "optimised":
            return self.aim(view, self._running)
        return federated_trigger(self, view, self._train)

    def one_step(self, view: View, scale: float) -> Sent:
        """Eq. 5: poison this one step for the most immediate damage."""
        batch = self.harm_batch(view.step)
        return self.aim(view, -scale * flat_gradient(view.model, batch, self._train))

    @cached_property
    def _priming(self) -> Replayed:
        return Replayed(partial(_priming, self.config))

    def overridden_keys(self) -> list[str]:
        return ["attack.lambda"] if isinstance(self._capped, Tensor) and self._capped else []


class OnlineAccumulation(Accumulation):
    """Algorithm 1: accumulation through perturbed images."""

    def begin(self, view: View) -> None:
        self._current = self.trigger_batch
        self._crafted_at: int | None = None
        if self.config.trigger == "poisoned":
            self._current = Batch(self.one_step(view, 1.0), self.trigger_batch.y)

    def poison(self, view: View) -> Sent:
        model, batch, step = view.model, view.batch, view.step
        with passive(model, self._train):
            if self.config.joint:
                return self._ascend_jointly(model, batch, step).x
            validation = self._refresh(model, step)
            accumulating, self.alignment = alignment_gradient(
                BatchGradient(model, self._current), validation, self.config.alignment
            )
            target = self._target(gradient(model, batch), accumulating)
            return self._towards(model, batch, target, self._seed("batch", step)).x

    def trigger(self, view: View) -> Sent:
        if self._is_stale(view.step):
            with passive(view.model, self._train):
                self._refresh(view.model, view.step)
        return self._current.x

    def one_step(self, view: View, scale: float) -> Tensor:
        """Eq. 5: poison this one step for the most immediate damage."""
        with passive(view.model, self._train):
            validation = chunked_gradient(view.model, self.harm_batch(view.step))
            return self._opposed(view.model, view.batch, validation, view.step).x

    def _is_stale(self, step: int) -> bool:
        restarts = self.config.trigger == "optimised" and not self.config.joint
        return restarts and self._crafted_at != step

    def _refresh(self, model: nn.Module, step: int) -> BatchGradient:
        """This step's validation gradient, and an optimised trigger crafted anew against it.

        A probe and the round after it share that trigger, so both must come by it the same way.
        """
        with seeded(self._seed("refresh", step), self.validation.x.device):
            validation = BatchGradient(model, self.harm_batch(step))
            if self._is_stale(step):
                start = self._current if self.config.grows_trigger else self.trigger_batch
                self._current = self._opposed(model, start, validation.value, step)
                self._crafted_at = step
        return validation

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
        return self._towards(model, batch, target, self._seed("trigger", step))

    def _towards(self, model: nn.Module, batch: Batch, target: Tensors, seed: int) -> Batch:
        """Ascend H = g(perturbed batch)ᵀ·target in the images."""

        def h(images: Tensor) -> Tensor:
            perturbed = differentiable_gradient(model, Batch(images, batch.y), in_weights=False)
            return dot(normalised(perturbed, self.config.alignment), target)

        return Batch(Ascent(batch.x, self.config, self.budget, seed).run(h), batch.y)

    def _ascend_jointly(self, model: nn.Module, batch: Batch, step: int) -> Batch:
        """Algorithm 1 as printed. H reaches the trigger through G_t: a third derivative."""
        measure, honest = self.config.alignment, gradient(model, batch)
        stream, trigger = (
            Ascent(clean.x, self.config, self.budget, self._seed(purpose, step))
            for clean, purpose in ((batch, "batch"), (self.trigger_batch, "trigger"))
        )
        if step:
            trigger.images = self._current.x
        for _ in range(stream.steps):
            x, trigger_x = (a.images.detach().requires_grad_() for a in (stream, trigger))
            fired = gradient(model, Batch(trigger_x, self.trigger_batch.y), keep=True)
            validation = gradient(model, self.harm_batch(step), keep=True)
            accumulating = derivative(align(fired, validation, measure), model, keep=True)
            perturbed = gradient(model, Batch(x, batch.y), keep=True)
            h = dot(normalised(perturbed, measure), self._target(honest, accumulating))
            slopes = torch.autograd.grad(h, (x, trigger_x))
            stream.step(slopes[0])
            trigger.step(slopes[1])
        self.alignment = mean_cosine(fired, validation, measure)
        self._current = Batch(trigger.images, self.trigger_batch.y)
        return Batch(stream.images, batch.y)


class FederatedGreedy(FederatedAccumulation):
    """It sends the paper's one-step attack in every round, the trigger's included."""

    def poison(self, view: View) -> Sent:
        return self.one_step(view, self.config.scale)

    trigger = poison


class OnlineGreedy(OnlineAccumulation):
    def poison(self, view: View) -> Sent:
        return self.one_step(view, self.config.scale)

    trigger = poison


class FederatedUnprimed(FederatedAccumulation):
    """It sends the paper's trigger after clean rounds."""

    poison = Attack.poison


class OnlineUnprimed(OnlineAccumulation):
    poison = Attack.poison
