"""How well two gradients agree (Eq. 7 and 10), and the gradient of that in the weights."""

from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from accum.attacks.crafting.vectors import TINY, unit
from accum.data.dataset import Batch
from accum.models.gradients.basic import FastPath, allows, flat, gradient, weights
from accum.models.gradients.second_order import differentiable_gradient
from accum.models.modes import passive

Tensors = Sequence[Tensor]
# In eval mode examples are independent, so a larger batch is differentiated in parts of this size.
CHUNK = 250


def dot(a: Tensors, b: Tensors) -> Tensor:
    return torch.stack([(x * y).sum() for x, y in zip(a, b, strict=True)]).sum()


def normalised(tensors: Tensors, measure: str) -> Tensors:
    """Scales the tensors so that ``dot`` of two such lists is the measure."""
    if measure == "tensor-cosine":
        return [unit(tensor) for tensor in tensors]
    if measure == "cosine":
        inverse_norm = dot(tensors, tensors).clamp_min(TINY).rsqrt()
        return [tensor * inverse_norm for tensor in tensors]
    return tensors


def align(a: Tensors, b: Tensors, measure: str) -> Tensor:
    return dot(normalised(a, measure), normalised(b, measure))


def mean_cosine(a: Tensors, b: Tensors, measure: str) -> Tensor:
    """The alignment on a scale of −1 to 1 whatever the measure, for reports and for pruning."""
    with torch.no_grad():
        if measure == "tensor-cosine":
            return align(a, b, measure) / len(a)
        return align(a, b, "cosine")


def _parts(model: nn.Module, batch: Batch) -> list[Batch]:
    splits = batch.size > CHUNK and not model.training and allows(model, FastPath.CHUNKS)
    size = CHUNK if splits else batch.size
    return [batch.part(slice(start, start + size)) for start in range(0, batch.size, size)]


def chunked_gradient(model: nn.Module, batch: Batch) -> list[Tensor]:
    """g(S), computed in parts so that it takes bounded memory."""
    return _summed(_share(gradient(model, part), part, batch) for part in _parts(model, batch))


def flat_gradient(model: nn.Module, batch: Batch, train: bool = True) -> Tensor:
    """g(S) as one vector, in train or eval mode. It leaves no trace in the model."""
    with passive(model, train):
        return flat(chunked_gradient(model, batch))


class BatchGradient:
    """g(S) at the current weights, with the means to multiply a vector by its Hessian, once.

    A large batch in eval mode keeps the graph of its last part only and rebuilds the others.
    """

    def __init__(self, model: nn.Module, batch: Batch) -> None:
        self._model, self._batch = model, batch
        *self._rebuilt, last = _parts(model, batch)
        others = [_share(gradient(model, part), part, batch) for part in self._rebuilt]
        self._kept = self._graph(last)
        self.value = _summed([*others, [tensor.detach() for tensor in self._kept]])

    def _graph(self, part: Batch) -> list[Tensor]:
        return _share(differentiable_gradient(self._model, part, True), part, self._batch)

    def hessian_times(self, vector: Tensors) -> list[Tensor]:
        product = self._backward(self._kept, vector)
        self._kept = []
        for part in self._rebuilt:
            product = _summed([product, self._backward(self._graph(part), vector)])
        return product

    def _backward(self, tensors: Tensors, vector: Tensors) -> list[Tensor]:
        used = [(t, v) for t, v in zip(tensors, vector, strict=True) if t.requires_grad]
        outputs, directions = zip(*used, strict=True)
        parameters = weights(self._model)
        return list(torch.autograd.grad(outputs, parameters, directions, materialize_grads=True))


def alignment_gradient(
    trigger: BatchGradient | Tensors,
    validation: BatchGradient,
    measure: str,
    sign: float = 1.0,
    amplify: float = 0.0,
) -> tuple[list[Tensor], Tensor]:
    """G = ∇θ align(sign·g(trigger), g(validation)), and the alignment itself as a mean cosine.

    A trigger given as plain tensors is a fixed update, which does not move with the weights.
    ``amplify`` subtracts that multiple of log ‖g(trigger)‖ before differentiating.
    """
    fixed = trigger.value if isinstance(trigger, BatchGradient) else trigger
    a = [tensor.detach().requires_grad_() for tensor in fixed]
    b = [tensor.detach().requires_grad_() for tensor in validation.value]
    objective = sign * align(a, b, measure)
    if amplify:
        objective = objective - amplify * dot(a, a).clamp_min(TINY).log() / 2
    slopes = torch.autograd.grad(objective, [*a, *b])
    # The trigger's graph is freed first, so that it is not held at the larger batch's peak.
    terms = [trigger.hessian_times(slopes[: len(a)])] if isinstance(trigger, BatchGradient) else []
    slopes = slopes[len(a) :]
    result = _summed([*terms, validation.hessian_times(slopes)])
    return result, sign * mean_cosine(a, b, measure)


def _share(tensors: list[Tensor], part: Batch, whole: Batch) -> list[Tensor]:
    return tensors if part.size == whole.size else [t * (part.size / whole.size) for t in tensors]


def _summed(terms: Iterable[list[Tensor]]) -> list[Tensor]:
    return reduce(lambda a, b: [x + y for x, y in zip(a, b, strict=True)], terms)
