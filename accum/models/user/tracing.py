"""One pass of a network as a list of steps, in enough detail to see where its training begins."""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from accum.models.gradients.graphs import hookable, leaves

READS = (
    Tensor.__bool__,
    Tensor.__float__,
    Tensor.__int__,
    Tensor.item,
    Tensor.tolist,
    Tensor.numpy,
)


@dataclass(frozen=True)
class Slot:
    """A tensor of the pass by its number, or one of the network's own by its name."""

    key: int | str


class Step(NamedTuple):
    target: str | Callable[..., Any]
    """A layer's name, or a function of PyTorch."""
    given: tuple[Any, dict[str, Any]]
    """Its arguments, with a slot for each tensor that has one."""
    results: range
    varies: bool
    """Whether it has weights to train, or draws random numbers."""

    @property
    def reads(self) -> list[int | str]:
        return [slot.key for slot in leaves(self.given, Slot)]


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    if type(value) in (tuple, list):
        return type(value)(mapped(part, change) for part in value)
    if type(value) is dict:
        return {key: mapped(part, change) for key, part in value.items()}
    return change(value)


class Trace(TorchFunctionMode):
    """Records a pass. A layer is one step, unless the frozen part ends inside it."""

    def __init__(self, network: nn.Module, kept: Container[int] | None = None) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.inputs = range(0)
        self.values: dict[int, Tensor] = {}
        """The values of the ``kept`` slots, or of all, before any later change in place."""
        self.branched_on: list[int | str] = []
        """The tensors whose values Python has read."""
        self._network, self._kept = network, kept
        self._names = {layer: name for name, layer in network.named_modules()}
        held = [*network.named_parameters(), *network.named_buffers()]
        self._slots: dict[int, int | str] = {id(tensor): name for name, tensor in held}
        self._trainable = {name for name, tensor in held if tensor.requires_grad}
        self._alive: list[Tensor] = []  # or an id could be given out again
        self._depth, self._trained = 1, False
        self._open: tuple[nn.Module, Any, bytes] | None = None

    @contextmanager
    def recording(self) -> Iterator[None]:
        with ExitStack() as stack:
            for layer in hookable(self._network):
                for hook in (
                    layer.register_forward_pre_hook(self._enter, prepend=True, with_kwargs=True),
                    layer.register_forward_hook(self._leave),
                ):
                    stack.enter_context(hook)
            with self:
                yield

    def slot_of(self, value: Any) -> Any:
        known = isinstance(value, Tensor) and id(value) in self._slots
        return Slot(self._slots[id(value)]) if known else value

    def _enter(self, layer: nn.Module, args: Any, kwargs: Any) -> None:
        if layer is self._network:
            self.inputs, self._depth = self._noted((args, kwargs)), 0
        elif not self._depth:
            self._depth = 1
            kinds = {weight.requires_grad for weight in layer.parameters()}
            if self._trained or len(kinds) < 2 or not [*layer.children()]:
                self._open = layer, mapped((args, kwargs), self.slot_of), generator_state()
            else:
                self._depth = 0

    def _leave(self, layer: nn.Module, args: Any, output: Any) -> None:
        if layer is self._network:
            self._depth = 1
        elif self._open and self._open[0] is layer:
            (_, given, before), self._open = self._open, None
            trains = any(weight.requires_grad for weight in layer.parameters())
            self._add(self._names[layer], given, output, trains, before)
            self._depth = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if self._depth:
            return func(*args, **(kwargs or {}))
        given, before = mapped((tuple(args), kwargs or {}), self.slot_of), generator_state()
        result, read = func(*args, **(kwargs or {})), [slot.key for slot in leaves(given, Slot)]
        if func in READS:
            self.branched_on += read
        if any(True for _ in leaves(result, Tensor)):
            self._add(func, given, result, not self._trainable.isdisjoint(read), before)
        return result

    def _add(self, target: Any, given: Any, result: Any, trains: bool, before: bytes) -> None:
        self._trained |= trains
        self.steps.append(
            Step(target, given, self._noted(result), trains or generator_state() != before)
        )

    def _noted(self, result: Any) -> range:
        first = len(self._alive)
        for number, tensor in enumerate(leaves(result, Tensor), first):
            self._alive.append(tensor)
            self._slots[id(tensor)] = number
            if self._kept is None or number in self._kept:
                self.values[number] = tensor.detach().clone()
        return range(first, len(self._alive))


def generator_state() -> bytes:
    return torch.get_rng_state().numpy().tobytes()
