"""Memorization Discrepancy and Discrepancy-aware Sample Correction (Zhu et al., ICML 2023)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.data.images import Batch
from accum.defences.base import Context, Defence, Screening
from accum.defences.calibration import clean_run, lower_threshold
from accum.errors import InputError
from accum.models.modes import passive
from accum.models.scoring import logits


def discrepancy(earlier: nn.Module, now: nn.Module, images: Tensor) -> Tensor:
    """The mean over the images of KL(p_earlier ‖ p_now)."""
    old, new = (logits(model, images).log_softmax(1) for model in (earlier, now))
    return F.kl_div(new, old, reduction="batchmean", log_target=True)


class Discrepancy(Defence):
    """Skips a whole batch on which the model has moved too far from its earlier self."""

    stateless = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        if context.earlier is None:
            raise InputError(
                f"defence.name: {self.config.name} compares with the model half way through "
                "burn-in, so it needs burn_in.epochs above 0 and no model.checkpoint"
            )
        self.earlier = context.earlier
        if self.config.threshold is not None:
            self.threshold = self.config.threshold
        else:
            clean = torch.cat([self.anomaly(now, batch) for now, batch, _ in clean_run(context)])
            self.threshold = -lower_threshold(clean, self.config.false_alarm_rate)

    def anomaly(self, model: nn.Module, batch: Batch) -> Tensor:
        return -discrepancy(self.earlier, model, batch.x).view(1)

    def suspect(self, model: nn.Module, images: Tensor, step: int) -> bool:
        limit = self.threshold + self.config.threshold_growth * step
        return bool(discrepancy(self.earlier, model, images) > limit)

    def screen(self, model: nn.Module, batch: Batch, step: int) -> Screening:
        flagged = self.suspect(model, batch.x, step)
        return Screening(None if flagged and self.config.action == "filter" else batch, flagged)


class SampleCorrection(Discrepancy):
    """Moves a suspect batch down the loss until its discrepancy is ordinary."""

    def screen(self, model: nn.Module, batch: Batch, step: int) -> Screening:
        config, images = self.config, batch.x
        low = (batch.x - config.correction_radius).clamp(min=0)
        high = (batch.x + config.correction_radius).clamp(max=1)
        for _ in range(config.correction_steps):
            if not self.suspect(model, images, step):
                break
            images = images.detach().requires_grad_()
            with passive(model, train=False):
                (slope,) = torch.autograd.grad(F.cross_entropy(model(images), batch.y), images)
            images = (images.detach() - config.correction_rate * slope.sign()).clamp(low, high)
        flagged = images is not batch.x
        return Screening(Batch(images, batch.y) if config.action == "filter" else batch, flagged)
