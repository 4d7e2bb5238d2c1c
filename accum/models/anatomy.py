"""What a model's parts do, found by running it, so that it works on a user's own model too."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from accum.errors import InputError
from accum.models.gradients.basic import weights
from accum.models.gradients.graphs import hookable, upstream
from accum.models.modes import passive
from accum.models.networks import BuiltIn
from accum.randomness import seeded

PRODUCTS = (F.linear, torch.matmul, torch.mm, Tensor.matmul, Tensor.mm, Tensor.__matmul__)
PRODUCT_NODES = ("MmBackward", "AddmmBackward", "BmmBackward", "ConvolutionBackward")
NORMS = (nn.modules.batchnorm._BatchNorm, nn.LayerNorm, nn.GroupNorm)


class _Call(NamedTuple):
    layer: nn.Module
    number: int
    """Its place among this layer's calls in one pass."""
    fits: bool
    """Whether it gave one number for each class."""


def head(model: nn.Module, images: Tensor) -> nn.Module | None:
    """The layer that gives the logits, if it has weights to train."""
    if isinstance(model, BuiltIn):
        return model[-1]
    call, matrices = _last_call(model, images, lambda m: _is_product(m) or _rescales(m))
    if call:
        return call.layer if any(w.requires_grad for w in call.layer.parameters()) else None
    owners = {id(w): layer for layer in model.modules() for w in layer.parameters(recurse=False)}
    return next((owners[id(matrix)] for matrix in matrices if id(matrix) in owners), None)


@contextmanager
def head_inputs(model: nn.Module, images: Tensor) -> Iterator[list[Tensor]]:
    """Collects, for each pass of the model, what its last product with weights reads."""
    built_in = isinstance(model, BuiltIn)
    call = _Call(model[-1], 0, True) if built_in else _last_call(model, images, _is_product)[0]  # type: ignore[index]
    seen: list[Tensor] = []
    products = _Products()
    read: list[tuple[Tensor, Tensor]] = [] if call else products.calls

    def note(layer: nn.Module, args: Any, kwargs: Any, output: Tensor) -> None:
        read.append(([*args, *kwargs.values()][0], output))

    def finish(model: nn.Module, inputs: Any, logits: Tensor) -> None:
        found = read[call.number :][:1] if call else [c for c in read if _fits(c[1], logits)]
        if not found or len(found[-1][0]) != len(logits):
            raise InputError(
                "this defence reads the input of the layer that gives the logits, and finds none "
                "with one row for each example; end the model in an nn.Linear"
            )
        x, output = found[-1]
        # A convolutional head scores each position, and the logits are the mean of those scores.
        seen.append(
            x.mean((2, 3)) if output.dim() == 4 and output[0, 0].numel() > 1 else x.flatten(1)
        )
        read.clear()

    with (
        call.layer.register_forward_hook(note, with_kwargs=True) if call else products,
        model.register_forward_hook(finish),
    ):
        yield seen


class _Products(TorchFunctionMode):
    """Records the input and the result of each matrix product, for a head that is not a layer."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Tensor, Tensor]] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in PRODUCTS and args:
            self.calls.append((args[0], result))
        return result


def _last_call(
    model: nn.Module, images: Tensor, wanted: Callable[[nn.Module], bool]
) -> tuple[_Call | None, list[Tensor]]:
    """The last call of a wanted layer that the logits depend on, or None if a product with other
    weights follows it. Also the matrices of weights that are used after such calls."""
    calls: dict[Any, tuple[nn.Module, int, Tensor]] = {}
    counts: Counter[nn.Module] = Counter()

    def note(layer: nn.Module, inputs: object, output: object) -> None:
        if isinstance(output, Tensor) and output.grad_fn:
            # An operation in place on a view would take that view's node out of the graph.
            base = output if output._base is None else output._base
            calls[base.grad_fn] = layer, counts[layer], output
        counts[layer] += 1

    # A frozen layer is in the graph only if its input is.
    frozen = not all(weight.requires_grad for weight in model.parameters())
    with ExitStack() as hooks, passive(model, train=False), torch.enable_grad():
        for layer in filter(wanted, hookable(model)):
            hooks.enter_context(layer.register_forward_hook(note))
        logits = model(images[:3].detach().requires_grad_(frozen).clone())
    after = upstream(logits.grad_fn, calls)
    leaves = [node.variable for node in after if hasattr(node, "variable")]
    matrices: list[Tensor] = [
        leaf for leaf in leaves if isinstance(leaf, nn.Parameter) and leaf.dim() > 1
    ]
    reached = set(after)
    last = [
        _Call(m, n, _fits(out, logits)) for node, (m, n, out) in calls.items() if node in reached
    ]
    if fitting := [call for call in last if call.fits]:
        last = fitting
    multiplied = any(node.name().startswith(PRODUCT_NODES) for node in reached - calls.keys())
    return None if not last or (multiplied and (matrices or not fitting)) else last[-1], matrices


def _fits(output: Tensor, logits: Tensor) -> bool:
    classes = logits.shape[1]
    width = 1 if output.dim() < 2 else output.shape[1 if output.dim() == 4 else -1]
    return width == classes or (width, classes) == (1, 2)


def _is_product(layer: nn.Module) -> bool:
    if isinstance(layer, nn.Linear | nn.modules.conv._ConvNd):
        return True
    return not list(layer.children()) and any(w.dim() > 1 for w in layer.parameters())


def _rescales(layer: nn.Module) -> bool:
    return isinstance(layer, NORMS) and any(w.requires_grad for w in layer.parameters())


@torch.no_grad()
def scale_free(model: nn.Module, images: Tensor, with_bias: bool = False) -> list[bool]:
    """For each tensor of weights, whether a normalisation layer undoes any change of its size.

    LayerNorm and GroupNorm undo it only if the layer's bias changes too. ``with_bias`` counts both
    tensors of such a layer.
    """

    def outputs() -> Tensor:
        with passive(model, train=True), seeded(0, images.device):
            return model(images[:16])

    def undone(*tensors: Tensor) -> bool:
        for tensor in tensors:
            tensor.mul_(2)
        same = bool((outputs() - plain).norm() < 1e-2 * plain.norm())
        for tensor in tensors:
            tensor.div_(2)
        return same

    plain, parts = outputs(), weights(model)
    found = [False] * len(parts)
    for index, weight in enumerate(parts):
        if weight.dim() < 2 or not weight.any():
            continue
        found[index] = undone(weight)
        biases = [part for part in parts[index + 1 : index + 2] if part.shape == weight.shape[:1]]
        if with_bias and biases and not found[index] and undone(weight, *biases):
            found[index] = found[index + 1] = True
    return found


def batch_norms(model: nn.Module) -> list[Any]:
    """The BatchNorm layers that have a scale, a shift and running statistics."""
    norms = (m for m in model.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm))
    return [norm for norm in norms if norm.affine and norm.track_running_stats]


def linears_and_norms(model: nn.Module) -> tuple[list[Any], list[Any]]:
    return [m for m in model.modules() if isinstance(m, nn.Linear)], batch_norms(model)


def is_batch_norm_mlp(model: nn.Module) -> bool:
    """Whether all its weights train, and lie in linear layers with a BatchNorm between each two."""
    linears, norms = linears_and_norms(model)
    own = {weight for layer in (*linears, *norms) for weight in layer.parameters(False)}
    given, taken = [m.out_features for m in linears[:-1]], [m.in_features for m in linears[1:]]
    widths = [norm.num_features for norm in norms]
    return bool(norms) and given == widths == taken and own == set(weights(model))
