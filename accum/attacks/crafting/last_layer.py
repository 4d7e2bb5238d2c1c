"""The layer that gives the logits, and the classes that an attack turns them towards."""

import copy
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from accum.data.dataset import Batch
from accum.metrics import Metric
from accum.models.anatomy import head
from accum.models.gradients.basic import flat, set_weights, weights
from accum.models.modes import passive
from accum.models.scoring import logits


def linear_head(model: nn.Module, images: Tensor) -> nn.Linear | None:
    """The last layer, if its outputs are the logits."""
    last = head(model, images)
    if not (isinstance(last, nn.Linear) and isinstance(last.weight, nn.Parameter)):
        return None
    return last if last.out_features == logits(model, images[:2]).shape[1] else None


def rarest_class(labels: Tensor, classes: int) -> Tensor:
    """It is a tensor of one element, since indexing with a scalar would make a GPU wait."""
    counts = F.one_hot(labels, classes).sum(0)
    # A class with no example may be masked, and then no weight can lift it.
    return counts.where(counts > 0, len(labels) + 1).argmin(0, keepdim=True)


def favouring(model: nn.Module, images: Batch) -> Tensor | None:
    """The shortest move of the last layer that lifts the rarest class's logit by 1 on average."""
    if (last := head(model, images.x)) is None:
        return None
    with passive(model, train=False):
        outputs = model(images.x)
    lead = outputs[:, rarest_class(images.y, outputs.shape[1])].mean()
    return _raising(lead - outputs.mean(), last, model)


def erasing(model: nn.Module, examples: Batch, metric: Metric, share: float = 0.99) -> Tensor:
    """A move of the last layer that turns this share of the metric's targets wrong. It goes the
    way that does most for their mean, and counts only the targets that it helps."""
    last, targets = head(model, examples.x), metric.targets(examples)
    assert last is not None
    with passive(model, train=False):
        outputs = model(examples.x)
    wrong = metric.wrong_labels(outputs.detach(), examples)

    def leads(outputs: Tensor) -> Tensor:
        return (outputs.gather(1, examples.y[:, None]) - outputs.gather(1, wrong[:, None]))[:, 0]

    move = _raising(-(leads(outputs) * targets).sum() / targets.sum(), last, model).nan_to_num()
    moved = set_weights(copy.deepcopy(model), flat(weights(model)).detach() + move)
    before = leads(outputs.detach())
    gains = before - leads(logits(moved, examples.x))
    needed = (before / gains).where(targets & (gains > 0), torch.nan).nanquantile(share)
    return needed.nan_to_num().clamp(min=0) * move


def _raising(value: Tensor, last: nn.Module, model: nn.Module) -> Tensor:
    """The shortest move of the last layer that raises the value by 1."""
    own = [weight for weight in own_weights(last) if weight.requires_grad]
    parts = torch.autograd.grad(value, own, materialize_grads=True)
    found = dict(zip(own, parts, strict=True))
    slope = flat([found.get(weight, torch.zeros_like(weight)) for weight in weights(model)])
    return slope / slope.square().sum()


def own_weights(layer: nn.Module) -> set[Tensor]:
    return {
        *layer.parameters(recurse=False),
        *getattr(layer, "parametrizations", nn.Module()).parameters(),
    }


def most_alike(likeness: Tensor, most: int) -> Iterator[list[int]]:
    """Pairs off the classes that are most alike, by a matrix which it overwrites."""
    for _ in range(min(most, len(likeness) // 2)):
        yield (pair := [*divmod(int(likeness.argmax()), len(likeness))])
        likeness[pair], likeness[:, pair] = -1, -1
