"""Models from a user's ``model.factory``, which is examined once in each process."""

import copy
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from accum.data.dataset import Dataset
from accum.errors import InputError
from accum.models.devices import raise_if_fault
from accum.models.gradients.basic import weights
from accum.models.gradients.fast_paths import FastPath
from accum.models.gradients.graphs import raised_in
from accum.models.modes import CPU, apart, passive, threads
from accum.models.networks import Tally, requested
from accum.models.user.comparisons import CLIENTS, Vetting, settle, shake
from accum.models.user.quirks import examine
from accum.models.user.wrapper import Quirks, UserModel, no_fast_path, unwrapped
from accum.plugins import describe, resolve

SHARED = "it returns the same layers each time and they have no copy; make them inside the factory"
_KNOWN: dict[object, "Blueprint"] = {}


def blueprint(spec: str, data: Dataset) -> "Blueprint":
    factory = resolve(spec, "model.factory")
    key = (spec, id(factory), data.fingerprint, len(data.classes), data.mean, data.std)
    if key not in _KNOWN:
        _KNOWN[key] = Blueprint(spec, factory, data)
    return _KNOWN[key]


class Blueprint:
    """A factory, with what is known of the networks that it makes for one dataset."""

    def __init__(self, spec: str, factory: Callable[..., Any], data: Dataset) -> None:
        self.spec, self._factory, self._front = spec, factory, requested(data)
        self._shape, self._classes = data.shape, len(data.classes)
        rows = np.linspace(0, len(data.train) - 1, 2 * CLIENTS).astype(int)
        self.batch = data.train.batch(rows, CPU)
        self.quirks, self.vetting = Quirks(), Vetting(self.throwaway, self.batch)
        self._shares_layers = False
        try:
            with apart(), threads(1), warnings.catch_warnings(action="ignore"):
                first = self._made(0, limited=True)
                model = self._made(0)
                # A factory may return layers that it made earlier, such as a module's global.
                if set(first.parameters()) & set(model.parameters()):
                    self._shares_layers, model = True, self._own_copy(model)
                del first
                self.notices = examine(model, self.batch, self._classes)
        except InputError as error:
            raise InputError(f"model.factory: {spec}: {error}") from None
        self.quirks = model.quirks
        if self._shares_layers and self.quirks.has_no_copy:
            raise InputError(f"model.factory: {spec}: {SHARED}")

    def build(self, seed: int) -> UserModel:
        try:
            model = self._made(seed)
        except InputError as error:
            raise InputError(f"model.factory: {self.spec}: {error}") from None
        model.fast_paths = self.vetting.passes
        return self._own_copy(model) if self._shares_layers else model

    def throwaway(self) -> UserModel:
        """A model to try things on. It takes no fast path."""
        model = self.build(0)
        model.fast_paths = no_fast_path
        with apart():
            shake(model)
            settle(model, self.batch)
        return model

    def special_care(self) -> list[str]:
        """The ways in which it is run otherwise than an ordinary model during burn-in.

        They are part of the cache's key, which a driver without a GPU computes."""
        refused = [] if self.vetting.passes(FastPath.CHUNKS, CPU) else [FastPath.CHUNKS.name]
        return [name for name, has in asdict(self.quirks).items() if has] + refused

    def _made(self, seed: int, limited: bool = False) -> UserModel:
        with Tally() if limited else nullcontext():
            network = self._network(seed)
        front = copy.deepcopy(self._front)
        model = UserModel(network, partial(self._network, seed), front, self._classes)
        model.quirks = self.quirks
        if not weights(model):
            raise InputError("it has no trainable weights")
        return model

    def _network(self, seed: int) -> nn.Module:
        """With one pass behind it, which gives a lazy layer its weights."""
        asked = f"input_shape={self._shape}, classes={self._classes}"
        with apart(seed):
            try:
                network = self._factory(input_shape=self._shape, classes=self._classes)
            except InputError:
                raise
            except Exception as error:
                raise InputError(f"it failed for {asked}: {describe(error)}") from None
            if not isinstance(network, nn.Module):
                raise InputError(f"it returned {type(network).__name__}, not a torch.nn.Module")
            network = unwrapped(network.cpu())
            model = UserModel(network, nn.Identity, self._front, self._classes)
            try:
                with torch.no_grad(), passive(model, train=False):
                    model(self.batch.x[:2])
            except Exception as error:
                where = raised_in(model, error)
                raise InputError(f"{where} failed for {asked}: {describe(error)}") from None
        return network

    def _own_copy(self, model: UserModel) -> UserModel:
        try:
            return copy.deepcopy(model)
        except Exception as error:
            raise_if_fault(error)
            raise InputError(SHARED) from None
