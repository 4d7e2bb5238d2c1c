"""Checks the higher derivatives that attacks take of a model, and names the layer at fault."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from accum.data.dataset import Batch
from accum.models.devices import attempt
from accum.models.gradients.basic import derivative, flat, gradient, set_weights, weights
from accum.models.gradients.graphs import label, layers_of_nodes, raised_in, upstream
from accum.models.modes import passive
from accum.plugins import describe
from accum.randomness import apart

STEP = 1e-9  # for finite differences, and so short that no ReLU is likely to switch


def missing_derivative(
    model: nn.Module, batch: Batch, order: int, in_images: bool, train: bool
) -> str | None:
    """What keeps the gradient from being differentiated ``order`` − 1 times more, if anything."""
    which, x = "second" if order == 2 else "third", batch.x.detach().requires_grad_(in_images)
    inputs = [*weights(model), x] if in_images else weights(model)

    def differentiate(value: Tensor) -> tuple[Tensor, ...]:
        for _ in range(order - 1):
            slope = flat(derivative(value, model, keep=True))
            value = slope @ torch.randn_like(slope)
        return torch.autograd.grad(value, inputs, materialize_grads=True)

    with apart(), passive(model, train):
        with layers_of_nodes(model) as layers:
            loss = attempt(lambda: F.cross_entropy(model(x), batch.y))
        if isinstance(loss, Exception):
            where = raised_in(model, loss)
            return f"{where} fails on inputs that need a gradient ({describe(loss)})"
        passes = _BackwardPasses(layers)
        found = attempt(lambda: differentiate(loss))
    if isinstance(found, Exception):
        cause = str(found).partition("\n")[0]
        return f"{label(model, passes.running)} has no {which} derivative ({cause})"
    if not flat(found[: len(weights(model))]).isfinite().all():
        return f"its {which} derivative is not finite, as that of a root or a norm is at 0"
    if in_images and not found[-1].nan_to_num(0, 0, 0).any():
        return "no gradient reaches its input, which it may detach, round or read under no_grad"
    return None


class _BackwardPasses:
    """Knows which layer a backward pass is in, and raises where autograd would silently leave out
    a layer's share, as it does for a ``once_differentiable`` function."""

    def __init__(self, layers: dict[Any, nn.Module]) -> None:
        self._layers = layers
        self.running: nn.Module | None = None
        for node, layer in layers.items():
            self._watch(node, layer)

    def _watch(self, node: Any, layer: nn.Module) -> None:
        node.register_prehook(lambda _: setattr(self, "running", layer))
        node.register_hook(lambda results, given: self._check(node, results, given))

    def _check(self, node: Any, results: Any, given: Any) -> None:
        """The nodes that ``node`` has just made belong to its layer, and are watched in turn."""
        if not torch.is_grad_enabled():
            return
        layer, results = self._layers[node], [t for t in results if t is not None]
        earlier = {t.grad_fn for t in given if t is not None} - {None}
        self._layers |= {n: layer for n in earlier if n not in self._layers}
        made = {n for t in results for n in upstream(t.grad_fn, self._layers)}
        made = {n for n in made if n not in self._layers}
        detached = earlier and results and not any(t.requires_grad for t in results)
        refuses = any(n.name().endswith(("Error", "NotImplemented")) for n in made)
        if refuses or (detached and isinstance(node, BackwardCFunction)):
            raise NotImplementedError(f"{node.name()} cannot be differentiated")
        for new in made:
            self._layers[new] = layer
            self._watch(new, layer)


def wrong_second_derivative(model: nn.Module, batch: Batch) -> str | None:
    """The first layer with an autograd function of the user's own, if the second derivative differs
    from finite differences. It does when a backward pass reads a value that the forward pass
    computed. This changes ``model``."""

    def differs() -> bool:
        start, precise = flat(weights(model.double())), Batch(batch.x.double(), batch.y)
        direction = torch.randn_like(start)
        slope = flat(gradient(model, precise, keep=True))
        claimed = flat(derivative(slope @ direction, model))
        moved = set_weights(model, start + STEP * direction)
        measured = (flat(gradient(moved, precise)) - slope) / STEP
        return bool((claimed - measured).norm() > 0.01 * measured.norm())

    with apart(), passive(model, train=False):
        with layers_of_nodes(model) as layers:
            model(batch.x)
        own = [layer for node, layer in layers.items() if isinstance(node, BackwardCFunction)]
        # A model that does not run in double precision cannot be checked.
        return label(model, own[0]) if own and attempt(differs) is True else None
