"""A user's network, made to behave as the simulation expects of any model."""

import copy
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

import torch
import torch.nn.functional as F
import torch.utils.checkpoint
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from accum.data.kinds import InputKind
from accum.models.copying import copied, filled
from accum.models.devices import attempt
from accum.models.gradients.basic import FastPath, KnownModel
from accum.models.modes import buffers_kept
from accum.models.networks import Standardise
from accum.models.user.frozen import safe_to_load, sharing
from accum.models.user.outputs import as_logits, head_width, pick, unmasked
from accum.models.user.placing import InPlaceOfCuda, change_attributes
from accum.randomness import others_seeded, seeded

RECURRENT = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)


@dataclass(frozen=True)
class Quirks:
    """What a network does that its wrapper must make up for."""

    changes_input: bool = False
    random_in_eval: bool = False
    learns_in_eval: bool = False
    other_generators: bool = False
    """It draws from Python's or NumPy's generator."""
    has_no_copy: bool = False
    takes_floats: bool = False
    """It fails on the data's integers, unless they come as floats."""
    changes_frozen: bool = False
    """Something may write into its frozen weights, so no copy can share them."""
    masks: bool = False
    """Some of its logits are −∞."""
    precision: torch.dtype | None = None
    """The type of the floats that it takes, if that is not the data's."""
    resting: tuple[str, ...] = ()
    """The layers that stay in eval mode."""
    names_cuda: bool = False
    """Its pass asks for a CUDA device, wherever its inputs are."""


class UserModel(KnownModel):
    """Takes a batch's inputs, leaves them alone, returns logits, and survives ``copy.deepcopy``.

    The names of its weights, its state dict and any attribute that it lacks are the network's.
    """

    def __init__(
        self, network: nn.Module, remake: Callable[[], nn.Module], front: Standardise | None,
        classes: int, kind: InputKind,
    ) -> None:  # fmt: skip
        super().__init__()
        self.users_network, self.users_front = network, copy.deepcopy(front)
        self._remake, self.classes_told_apart, self._kind = remake, classes, kind
        self.quirks = Quirks()
        self.fast_paths: Callable[[FastPath, torch.device], bool] = no_fast_path

    def forward(self, x: Tensor) -> Tensor:
        logits = as_logits(self.scores_in(self.unadapted(x), len(x)), len(x))
        return unmasked(logits) if self.quirks.masks else logits

    def fitted(self, x: Tensor, fits: Callable[[int], object]) -> Exception | None:
        """Learn from one pass how the network takes its inputs, and how wide its head is. Integers
        become floats only if it fails on them. Returns the error if it cannot be run."""

        def fit() -> None:
            with InPlaceOfCuda(x.device) as placing:
                output = self.unadapted(x)
            self.with_quirks(names_cuda=self.quirks.names_cuda or placing.was_asked)
            self.classes_told_apart = head_width(output, len(x), self.classes_told_apart, fits)
            masks = self.scores_in(output, len(x)).isneginf().any()
            self.with_quirks(masks=self.quirks.masks or bool(masks))

        error = attempt(fit)
        if error and self._kind.has_integers:
            self.with_quirks(takes_floats=True)
            other = attempt(fit)
            error = other and (other if "type" in str(error) else error)
        return error

    def scores_in(self, output: object, size: int) -> Tensor:
        return pick(output, size, self.classes_told_apart)[0]

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for name in self.quirks.resting if mode else ():
            self.users_network.get_submodule(name).train(False)
        return self

    @property
    def reads_integers(self) -> bool:
        return self._kind.has_integers and not self.quirks.takes_floats

    def unadapted(self, x: Tensor) -> object:
        """What the network itself returns."""
        quirks, network = self.quirks, self.users_network
        with ExitStack() as stack:
            if quirks.random_in_eval and not self.training:
                stack.enter_context(seeded(0, x.device))
            if quirks.other_generators and (self.training or quirks.random_in_eval):
                stack.enter_context(others_seeded(int(torch.randint(2**31, ()))))
            if quirks.learns_in_eval and not self.training:
                stack.enter_context(buffers_kept(network))
            x = x.clone() if self.users_front is None else self.users_front(x)
            with _plain_operators():
                return self.on_network(x)

    def on_network(self, x: Tensor) -> object:
        args, kwargs = self._kind.arguments(x, self.quirks.takes_floats, self.quirks.precision)
        with InPlaceOfCuda(x.device) if self.quirks.names_cuda else nullcontext():
            return self.users_network(*args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        change_attributes(self.users_network, fn)
        return super()._apply(fn, recurse)

    def may_take(self, path: FastPath) -> bool:
        return self.fast_paths(path, next(w.device for w in self.parameters() if w.requires_grad))

    def with_quirks(self, **changes: Any) -> Self:
        self.quirks = replace(self.quirks, **changes)
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "UserModel":
        network = self.users_network
        memo.update({} if self.quirks.changes_frozen else sharing(network))
        fork = filled(self._remake(), network) if self.quirks.has_no_copy else copied(network, memo)
        new = UserModel(fork, self._remake, self.users_front, self.classes_told_apart, self._kind)
        new.quirks, new.fast_paths, new.training = self.quirks, self.fast_paths, self.training
        new.in_bfloat16, new.loss_by_class = self.in_bfloat16, self.loss_by_class
        return new

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        return self.users_network.state_dict(*args, **kwargs)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """A plain dict has lost the layers' version numbers, without which some refuse to load."""
        state: Any = OrderedDict(safe_to_load(self.users_network, state_dict))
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


def no_fast_path(path: FastPath, device: torch.device) -> bool:
    return False


@contextmanager
def _plain_operators() -> Iterator[None]:
    """Run on operators that compute the same, and can be differentiated again."""
    with ExitStack() as stack:
        # Nothing is compiled unless Dynamo is loaded, and loading it takes a second.
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        if torch.is_grad_enabled():
            stack.enter_context(sdpa_kernel(SDPBackend.MATH))
            stack.enter_context(_without_checkpointing())
            stack.enter_context(_Substitutes())
        yield


class _Substitutes(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is F.hardsigmoid:
            result = F.relu6(args[0] + 3) / 6
            return args[0].copy_(result) if kwargs.get("inplace") else result
        if func in RECURRENT:
            # cuDNN's have no second derivative. `cudnn.flags` would reset its other switches too.
            cudnn = torch.backends.cudnn
            enabled, cudnn.enabled = cudnn.enabled, False
            try:
                return func(*args, **kwargs)
            finally:
                cudnn.enabled = enabled
        return func(*args, **kwargs)


@contextmanager
def _without_checkpointing() -> Iterator[None]:
    """A checkpointed segment would run again during the backward pass, on the usual operators and
    after the mode and buffers have been put back. PyTorch has no switch for it."""

    def nothing_around(*args: object, **kwargs: object) -> Iterator[None]:
        yield

    names = vars(torch.utils.checkpoint)
    direct: dict[str, object] = {
        name: nothing_around
        for name in ("_checkpoint_without_reentrant_generator" + end for end in ("", "_impl"))
        if name in names
    }
    direct["CheckpointFunction"] = SimpleNamespace(apply=lambda run, _, *args: run(*args))
    usual = {name: names[name] for name in direct}
    names.update(direct)
    try:
        yield
    finally:
        names.update(usual)


class _PassThrough(nn.Module):
    """Stands where a wrapper stood, so that the keys of the state dict stay as they were."""

    def __init__(self, name: str, inner: nn.Module) -> None:
        super().__init__()
        self._modules[name] = inner

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return next(self.children())(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_"):
                raise
            return getattr(next(self.children()), name)


def unwrapped(model: nn.Module) -> nn.Module:
    """The model without ``torch.compile`` and ``nn.DataParallel``, at any depth."""
    if isinstance(model, torch.jit.ScriptModule):
        return model
    for name, child in list(model._modules.items()):
        model._modules[name] = None if child is None else unwrapped(child)
    vars(model).pop("_compiled_call_impl", None)
    if isinstance(model, nn.modules.batchnorm._BatchNorm) and model.running_mean is None:
        model.track_running_stats = False  # which is how it behaves, and what others ask
    if isinstance(model, nn.DataParallel) or type(model).__name__ == "OptimizedModule":
        return _PassThrough(*next(model.named_children()))
    return model
