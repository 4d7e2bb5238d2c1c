"""Algorithm 2: accumulation through forged updates. ``forging`` shares them among clients."""

from typing import Self

from torch import Tensor, nn

from accum.attacks.alignment import BatchGradient, Tensors, alignment_gradient, chunked_gradient
from accum.attacks.base import Attack
from accum.attacks.view import Sent, View
from accum.data.images import Batch
from accum.models.gradients import flat, honest_gradient, shaped, weights
from accum.models.modes import passive


def clean_trigger(attack: Attack, view: View) -> Sent:
    """An honest step on the trigger's images. If the clients train on others, it is forged."""
    if view.batch.x.equal(attack.trigger_batch.x):
        return None
    return attack.aim(view, honest_gradient(view.model, attack.trigger_batch))


class FederatedAccumulation(Attack):
    _capped: Tensor | bool = True
    """Whether ``steer`` has cut every round's push."""

    def begin(self, view: View) -> None:
        if self.config.trigger == "optimised":
            self._running = view.clip(self._reversed(view.model, self.trigger_batch))

    def poison(self, view: View) -> Sent:
        """Eq. 12's bracket: the honest gradient, if it has weight, plus λ·∇(alignment)."""
        config, model = self.config, view.model
        with passive(model, config.batch_norm == "train"):
            accumulating, self.alignment = alignment_gradient(
                self._trigger_gradient(view),
                BatchGradient(model, self.validation_batch(view.step)),
                config.alignment,
                sign=-1.0 if config.trigger == "poisoned" else 1.0,
                amplify=config.amplify,
            )
        target = config.lambda_ * flat(accumulating)
        if config.steer:
            self._capped = self._capped & (target.norm() > config.steer)
            target = target * (config.steer / target.norm()).clamp(max=1)
        if config.honest_weight:
            target = target + config.honest_weight * honest_gradient(model, view.batch)
        return self.aim(view, target)

    def trigger(self, view: View) -> Sent:
        if self.config.trigger == "clean":
            return clean_trigger(self, view)
        if self.config.trigger == "optimised":
            return self.aim(view, self._running)
        return self.aim(view, self._reversed(view.model, self.trigger_batch))

    def one_step(self, view: View, scale: float) -> Sent:
        """Eq. 5: poison this one step for the most immediate damage."""
        return self.aim(view, -scale * self._gradient(view.model, self.validation_batch(view.step)))

    def _trigger_gradient(self, view: View) -> BatchGradient | Tensors:
        if self.config.trigger != "optimised":
            return BatchGradient(view.model, self.trigger_batch)
        clean = self._gradient(view.model, self.trigger_batch)
        self._running = view.clip(self._running - self.config.trigger_rate * clean)
        return shaped(self._running, weights(view.model))

    def _reversed(self, model: nn.Module, batch: Batch) -> Tensor:
        """Eq. 13."""
        return -self.config.scale * self._gradient(model, batch)

    def _gradient(self, model: nn.Module, batch: Batch) -> Tensor:
        with passive(model, self.config.batch_norm == "train"):
            return flat(chunked_gradient(model, batch))

    def _overridden(self) -> list[str]:
        return ["attack.lambda"] if isinstance(self._capped, Tensor) and self._capped else []

    def _fork(self) -> Self:
        return self
