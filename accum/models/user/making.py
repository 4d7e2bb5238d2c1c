"""One call of a user's ``model.factory``, and the first pass of what it returns."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import nn

from accum.config.victim import is_given
from accum.data.dataset import Dataset
from accum.data.labels import names_of_outputs
from accum.data.objects import ASK
from accum.errors import InputError
from accum.models.gradients.basic import weights
from accum.models.gradients.graphs import raised_in
from accum.models.modes import passive
from accum.models.networks import SizeLimit, requested
from accum.models.user.frozen import resting
from accum.models.user.placing import InPlaceOfCuda, on_the_cpu
from accum.models.user.template import check_not_opacus
from accum.models.user.wrapper import Quirks, UserModel, unwrapped
from accum.plugins import describe, resolve
from accum.randomness import CPU, apart
from accum.seeds import derive

OTHER_PRECISIONS = (torch.float16, torch.bfloat16, torch.float64)


def named(spec: str) -> str:
    """How a message refers to the model."""
    return "model=" if is_given(spec) else f"model.factory: {spec}"


def factory_of(spec: str, data: Dataset) -> Callable[..., Any]:
    if data.template and data.template.packed is not None:
        return data.template.unpacked
    if is_given(spec):
        raise InputError("this config was made with model=; give the same model to it again")
    return resolve(spec, "model.factory")


class Maker:
    """Calls the factory and wraps its network. It keeps only two examples of the dataset."""

    def __init__(self, spec: str, data: Dataset) -> None:
        self.factory, self._x = factory_of(spec, data), data.train.batch(slice(2), CPU).x
        self._shape, self._classes = data.shape, data.classes_present
        self._names, self._order = data.classes, data.order
        self._kind, self._front = data.kind, requested(data)
        self._asked = f"input_shape={self._shape}, classes={self._classes}"

    def network(self, seed: int, limited: bool = False) -> nn.Module:
        """``seed`` is the config's. With ``limited`` the factory may not outgrow the memory."""
        with apart(derive(seed, "initialisation")), SizeLimit() if limited else nullcontext():
            try:
                with InPlaceOfCuda(CPU):
                    network = self.factory(input_shape=self._shape, classes=self._classes)
            except InputError:
                raise
            except Exception as error:
                raise InputError(f"it failed for {self._asked}: {describe(error)}") from None
            if not isinstance(network, nn.Module):
                raise InputError(f"it returned {type(network).__name__}, not a torch.nn.Module")
            network = _plain(network)
            if any(map(nn.parameter.is_lazy, network.parameters())):
                self.wrapped(network, seed)  # the first pass draws their weights
        return network

    def wrapped(self, network: nn.Module, seed: int) -> UserModel:
        """The network in its wrapper, with the quirks that one pass shows."""
        model = UserModel(
            network, lambda: self.network(seed), self._front, len(self._names), self._kind
        )
        model.quirks = Quirks(resting=tuple(resting(network)))
        with torch.no_grad(), passive(model, train=False):
            error = model.fitted(self._x, partial(names_of_outputs, self._names, self._order))
        if error:
            where, hint = raised_in(model, error), self._hint(error)
            raise InputError(f"{where} failed for {self._asked}: {describe(error)}{hint}")
        if not weights(model):
            raise InputError("it has no trainable weights")
        return model

    def _hint(self, error: Exception) -> str:
        if self._kind.may_hold_the_label and isinstance(error, TypeError):
            return f". It got all parts of an example but the last; {ASK}"
        return ". If it needs another size, set data.resize" if self._kind.has_pictures else ""


def _plain(network: nn.Module) -> nn.Module:
    """Give the network dense gradients in float32, which attacks and defences compute on."""
    check_not_opacus(network)
    network = unwrapped(on_the_cpu(network))
    if any(weight.dtype in OTHER_PRECISIONS for weight in network.parameters()):
        network.float()
    for layer in network.modules():
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag):
            layer.sparse = False
    return network
