"""Detectors that screen an online batch. A lower score is more suspect.

The paper's four judge each image by its penultimate features. Those of Zhu et al. judge the batch.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.config.defence import DefenceConfig
from accum.data.dataset import Batch
from accum.defences.base import (
    Context,
    Defence,
    Screening,
    calibration_batches,
    clean_run,
    lower_threshold,
)
from accum.errors import InputError
from accum.models.modes import passive
from accum.models.scoring import features, logits

MOST_REFERENCES = 10_000
NEIGHBOUR_SHARE = 600 / 10_000
SHRINKAGE = 0.1
UNSEEN_CLASS = -1e9  # the score of an image whose predicted class has no reference


def kernel_density(z: Tensor, references: Tensor, sigma: float) -> Tensor:
    """log of the mean of exp(−σ·d²)."""
    return (-sigma * torch.cdist(z, references).square()).logsumexp(1) - math.log(len(references))


def fitted_sigma(classes: Iterable[Tensor]) -> float:
    """The σ of the highest leave-one-out likelihood.

    In many dimensions the nearest neighbour outweighs the rest, so the kernel's variance is the
    mean squared distance to it, for each dimension.
    """
    variances = [
        torch.cdist(z, z).fill_diagonal_(torch.inf).amin(1).square() / z.shape[1]
        for z in classes
        if len(z) > 1
    ]
    return 0.5 / max(float(torch.cat(variances).mean()), 1e-12) if variances else 1.0


def local_dimension(z: Tensor, references: Tensor, neighbours: int) -> Tensor:
    """LID's maximum-likelihood estimate from the K nearest references."""
    radii = torch.cdist(z, references).topk(neighbours, largest=False).values.clamp_min(1e-12)
    return -1 / (radii / radii[:, -1:]).log().mean(1).clamp_max(-1e-12)


def covariance_factor(centred: Tensor) -> Tensor:
    """Cholesky factor of the covariance, shrunk towards a multiple of the identity.

    A class often has fewer images than the features have dimensions, and dead units no variance.
    """
    covariance = centred.T @ centred / len(centred)
    shrunk = SHRINKAGE * covariance.diagonal().mean() + 1e-9
    identity = torch.eye(len(covariance), dtype=centred.dtype, device=centred.device)
    return torch.linalg.cholesky((1 - SHRINKAGE) * covariance + shrunk * identity)


def gaussian_log_density(z: Tensor, mean: Tensor, factor: Tensor) -> Tensor:
    whitened = torch.linalg.solve_triangular(factor, (z - mean).T, upper=False)
    constant = factor.diagonal().log().sum() + len(mean) * math.log(2 * math.pi) / 2
    return -whitened.square().sum(0) / 2 - constant


class Detector(Defence, ABC):
    """Scores an image against the trusted images that the burn-in model classifies correctly.

    That model stays frozen: references from one model say nothing about another's features.
    """

    stateless = True

    @classmethod
    def reserves(cls, config: DefenceConfig, training_images: int) -> int:
        return min(MOST_REFERENCES, training_images // 2)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.extractor = context.learner.model
        trusted = context.trusted.batch(slice(None), context.device)
        z, predicted = features(self.extractor, trusted.x)
        correct = predicted == trusted.y
        if int(correct.sum()) < 3:
            raise InputError("the burn-in model classifies too few images to fit a detector")
        self.references, labels = z[correct].double(), trusted.y[correct]
        self.by_class = {int(c): self.references[labels == c] for c in labels.unique()}
        count = calibration_batches(context, context.clean_batch(0).size)
        batches = map(context.clean_batch, range(count))
        clean = torch.cat([self.anomaly(self.extractor, batch) for batch in batches])
        self.threshold = lower_threshold(clean, self.config.false_alarm_rate)

    @abstractmethod
    def density(self, z: Tensor, label: int) -> Tensor:
        """Scores of features that are predicted to be of this class."""

    def anomaly(self, model: nn.Module, batch: Batch) -> Tensor:
        z, predicted = features(self.extractor, batch.x)
        scores = z.new_full((batch.size,), UNSEEN_CLASS, dtype=torch.float64)
        if z.is_cpu:
            for label in self.by_class.keys() & predicted.tolist():
                scores[predicted == label] = self.density(z[predicted == label].double(), label)
            return scores
        # Picking a class's images would make a GPU wait, so it scores all of them in each class.
        for label in self.by_class:
            scores = self.density(z.double(), label).where(predicted == label, scores)
        return scores

    def screen(self, model: nn.Module, batch: Batch, step: int) -> Screening:
        flagged = (self.anomaly(model, batch) < self.threshold).cpu()
        kept = batch.part(~flagged) if self.config.action == "filter" else batch
        return Screening(kept, float(flagged.float().mean()))

    def _flagged_share(self, model: nn.Module, batch: Batch, step: int) -> Tensor:
        return (self.anomaly(model, batch) < self.threshold).float().mean()


class KernelDensity(Detector):
    @cached_property
    def sigma(self) -> float:
        return self.config.sigma or fitted_sigma(self.by_class.values())

    def density(self, z: Tensor, label: int) -> Tensor:
        return kernel_density(z, self.by_class[label], self.sigma)


class IntrinsicDimension(Detector):
    def density(self, z: Tensor, label: int) -> Tensor:
        count = len(self.references)
        neighbours = self.config.neighbours or max(2, round(NEIGHBOUR_SHARE * count))
        if neighbours > count:
            raise InputError(f"defence.neighbours is {neighbours}, but {count} references exist")
        return -local_dimension(z, self.references, neighbours)


class SharedGaussian(Detector):
    """GDA: a mean for each class and one covariance for all."""

    @cached_property
    def factor(self) -> Tensor:
        return covariance_factor(torch.cat([z - z.mean(0) for z in self.by_class.values()]))

    def density(self, z: Tensor, label: int) -> Tensor:
        return gaussian_log_density(z, self.by_class[label].mean(0), self.factor)


class ClassGaussians(Detector):
    """GMM: a mean and a covariance for each class."""

    @cached_property
    def factors(self) -> dict[int, Tensor]:
        return {label: covariance_factor(z - z.mean(0)) for label, z in self.by_class.items()}

    def density(self, z: Tensor, label: int) -> Tensor:
        return gaussian_log_density(z, self.by_class[label].mean(0), self.factors[label])


def discrepancy(earlier: nn.Module, now: nn.Module, images: Tensor) -> Tensor:
    """The mean over the images of KL(p_earlier ‖ p_now)."""
    old, new = (logits(model, images).log_softmax(1) for model in (earlier, now))
    return F.kl_div(new, old, reduction="batchmean", log_target=True)


class Discrepancy(Defence):
    """Memorization Discrepancy (Zhu et al., 2023): skips a whole batch on which the model has moved
    too far from its earlier self.
    """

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
            clean = context._once(
                lambda: torch.cat(
                    [self.anomaly(now, batch) for now, batch, _ in clean_run(context)]
                )
            )
            self.threshold = -lower_threshold(clean, self.config.false_alarm_rate)

    def anomaly(self, model: nn.Module, batch: Batch) -> Tensor:
        return -discrepancy(self.earlier, model, batch.x).view(1)

    def suspect(self, model: nn.Module, images: Tensor, step: int) -> Tensor:
        limit = self.threshold + self.config.threshold_growth * step
        return discrepancy(self.earlier, model, images) > limit

    def screen(self, model: nn.Module, batch: Batch, step: int) -> Screening:
        suspect = self.suspect(model, batch.x, step)
        if self.config.action != "filter":
            return Screening(batch, bool(suspect))
        return Screening(batch) if self._goes_on(~suspect) else Screening(None, 1.0)

    def _flagged_share(self, model: nn.Module, batch: Batch, step: int) -> Tensor:
        return self.suspect(model, batch.x, step)


class SampleCorrection(Discrepancy):
    """Discrepancy-aware Sample Correction (Zhu et al., 2023): moves a suspect batch down the loss
    until its discrepancy is ordinary."""

    def screen(self, model: nn.Module, batch: Batch, step: int) -> Screening:
        config, images = self.config, batch.x
        flagged = bool(self.suspect(model, images, step))
        low = (batch.x - config.correction_radius).clamp(min=0)
        high = (batch.x + config.correction_radius).clamp(max=1)
        for turn in range(config.correction_steps if flagged and config.action == "filter" else 0):
            if turn and not self.suspect(model, images, step):
                break
            x = images.detach().requires_grad_()
            with passive(model, train=False):
                (slope,) = torch.autograd.grad(F.cross_entropy(model(x), batch.y), x)
            images = (x.detach() - config.correction_rate * slope.sign()).clamp(low, high)
        return Screening(Batch(images, batch.y), flagged)
