"""Algorithm 2: accumulation through forged updates. ``forging`` shares them among clients."""

from torch import Tensor, nn

from accum.attacks.alignment import BatchGradient, Tensors, alignment_gradient, chunked_gradient
from accum.attacks.base import Attacker, Proposal
from accum.data.images import Batch
from accum.models.gradients import flat, gradient, shaped, weights
from accum.models.modes import passive


class FederatedAttacker(Attacker):
    def begin(self, model: nn.Module) -> None:
        if self.config.trigger == "optimised":
            self._running = self.clip(-self.config.scale * self._gradient(model, self.trigger))

    def fire(self, model: nn.Module, step: int) -> Proposal:
        if self.config.trigger == "clean":
            return Proposal(self.trigger)
        if self.config.trigger == "optimised":
            return Proposal(self.trigger, self._running)
        return Proposal(self.trigger, -self.config.scale * self._gradient(model, self.trigger))

    def direct(self, model: nn.Module, batch: Batch, step: int, scale: float) -> Proposal:
        return Proposal(batch, -scale * self._gradient(model, self.validation_batch(step)))

    def accumulate(self, model: nn.Module, batch: Batch, step: int) -> Proposal:
        """Eq. 12's bracket: the honest gradient, if it has weight, plus λ·∇(alignment)."""
        config = self.config
        with passive(model, config.crafts_in_train_mode):
            accumulating, self.alignment = alignment_gradient(
                self._trigger_gradient(model),
                BatchGradient(model, self.validation_batch(step)),
                config.measure,
                sign=-1.0 if config.trigger == "poisoned" else 1.0,
                amplify=config.amplify,
            )
        target = config.lambda_ * flat(accumulating)
        if config.steer:
            target = target * (config.steer / target.norm()).clamp(max=1)
        if config.honest:
            with passive(model, train=True):
                target = target + config.honest * flat(gradient(model, batch))
        return Proposal(batch, target)

    def _trigger_gradient(self, model: nn.Module) -> BatchGradient | Tensors:
        if self.config.trigger != "optimised":
            return BatchGradient(model, self.trigger)
        moved = self._running - self.config.trigger_rate * self._gradient(model, self.trigger)
        self._running = self.clip(moved)
        return shaped(self._running, weights(model))

    def _gradient(self, model: nn.Module, batch: Batch) -> Tensor:
        with passive(model, self.config.crafts_in_train_mode):
            return flat(chunked_gradient(model, batch))
