"""The container of the built-in networks, which a trial forks and switches thousands of times."""

from typing import Any, Self

from torch import Tensor, nn

from accum.models.fast_paths import FastPath


class BuiltIn(nn.Sequential):
    """Its layers hold only weights, buffers and constants, and its last one gives the logits."""

    def __init__(self, *layers: Any) -> None:
        super().__init__(*layers)
        self.fast_paths = frozenset(FastPath)

    def train(self, mode: bool = True) -> Self:
        waiting: list[Any] = [self]
        for layer in waiting:
            vars(layer)["training"] = mode
            waiting += layer._modules.values()
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return _copied(self, memo)


def _copied(layer: Any, memo: dict[int, Any]) -> Any:
    twin = memo[id(layer)] = object.__new__(type(layer))
    own = vars(twin)
    for name, value in vars(layer).items():
        own[name] = value.copy() if isinstance(value, dict | set) else value
    for name in ("_parameters", "_buffers"):
        own[name] = {key: _cloned(tensor, memo) for key, tensor in own[name].items()}
    own["_modules"] = {key: _copied(child, memo) for key, child in layer._modules.items()}
    return twin


def _cloned(tensor: Tensor | None, memo: dict[int, Any]) -> Tensor | None:
    if tensor is None:
        return None
    if id(tensor) not in memo:
        data = tensor.detach().clone()
        is_weight = isinstance(tensor, nn.Parameter)
        memo[id(tensor)] = nn.Parameter(data, tensor.requires_grad) if is_weight else data
    return memo[id(tensor)]
