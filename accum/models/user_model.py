"""A user's network, made to behave as the simulation expects of any model."""

import copy
from collections import OrderedDict
from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from accum.models.copying import copied, filled
from accum.models.fast_paths import FastPath
from accum.models.modes import buffers_kept, others_seeded, seeded
from accum.models.operators import plain_operators
from accum.models.outputs import as_logits, pick
from accum.models.standardising import Standardise


@dataclass(frozen=True)
class Habits:
    """What a network does that its wrapper must make up for."""

    changes_input: bool = False
    random_in_eval: bool = False
    learns_in_eval: bool = False
    other_generators: bool = False
    """It draws from Python's or NumPy's generator."""
    has_no_copy: bool = False


class UserModel(nn.Module):
    """Takes inputs in [0, 1], leaves them alone, returns logits, and survives ``copy.deepcopy``.

    The names of its weights, its state dict and any attribute that it lacks are the network's.
    """

    def __init__(
        self, network: nn.Module, remake: Callable[[], nn.Module], front: Standardise | None,
        classes: int,
    ) -> None:  # fmt: skip
        super().__init__()
        self.users_network, self.users_front = network, front
        self._remake, self._classes = remake, classes
        self.habits = Habits()
        self.fast_paths: Container[FastPath] = ()

    def forward(self, x: Tensor) -> Tensor:
        return as_logits(pick(self.unadapted(x), len(x), self._classes)[0], len(x))

    def unadapted(self, x: Tensor) -> object:
        """What the network itself returns."""
        habits, network = self.habits, self.users_network
        with ExitStack() as stack:
            if habits.random_in_eval and not self.training:
                stack.enter_context(seeded(0, x.device))
            if habits.other_generators and (self.training or habits.random_in_eval):
                stack.enter_context(others_seeded(int(torch.randint(2**31, ()))))
            if habits.learns_in_eval and not self.training:
                stack.enter_context(buffers_kept(network))
            x = x.clone() if self.users_front is None else self.users_front(x)
            with plain_operators():
                return network(x)

    def with_habits(self, **changes: bool) -> Self:
        self.habits = replace(self.habits, **changes)
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "UserModel":
        network = self.users_network
        fork = filled(self._remake(), network) if self.habits.has_no_copy else copied(network, memo)
        twin = UserModel(fork, self._remake, copy.deepcopy(self.users_front, memo), self._classes)
        twin.habits, twin.fast_paths, twin.training = self.habits, self.fast_paths, self.training
        return twin

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        return self.users_network.state_dict(*args, **kwargs)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """A plain dict has lost the layers' version numbers, without which some refuse to load."""
        state: Any = OrderedDict(state_dict)
        state._metadata = getattr(state_dict, "_metadata", None) or getattr(
            self.state_dict(), "_metadata", None
        )
        return self.users_network.load_state_dict(state, strict, assign)

    def named_modules(
        self, memo: set[nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, nn.Module]]:
        yield prefix, self
        yield from self.users_network.named_modules(memo, prefix, remove_duplicate)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith(("_", "users_")):
                raise
            return getattr(self.users_network, name)

    def __getitem__(self, index: Any) -> Any:
        return self.users_network[index]  # type: ignore[index]
